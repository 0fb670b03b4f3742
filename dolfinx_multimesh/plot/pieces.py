"""Curved simplices, cut into pieces that look straight in a given view."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.plot.curved import Simplices

# Lengths are compared in this metric, which breaks the ties of symmetric meshes.
_SKEW = np.array([[1.0, 0.0137, 0.0071], [0.0, 1.0213, 0.0109], [0.0, 0.0, 0.9829]])
# Cutting stops at this many pieces, to bound time and memory.
_MOST_PIECES = 300_000
# Each edge of a tetrahedron can be halved 30 times, by when it is straight to round-off.
_MOST_ROUNDS = 180


class Pieces(NamedTuple):
    """Simplices with (n, k, d) straight `corners`, their true `points`, and their n `owners`."""

    corners: Floats
    points: Floats
    owners: Ints


def flatten(
    simplices: Simplices,
    place: Callable[[Floats, Ints], Floats],
    tolerance: Floats,
    window: Floats | None = None,
    longest: float = np.inf,
) -> Pieces:
    """Cut simplices until their images under `place` are straight within a tolerance.

    A piece is cut at the middle of its worst bent edge, or else of a bent face, or else of
    itself. Each of these decides for itself whether it is bent, so neighbours leave no cracks.

    Args:
        simplices: Lines, triangles or tetrahedra.
        place: From (n, m, d) points and their n owners, the (n, m, c) positions.
        tolerance: The error allowed in each of the c coordinates.
        window: The lower and the upper corner of a box, outside which pieces are dropped.
        longest: An edge that is longer than this is cut too.
    """
    corners, owners = simplices.corners, simplices.owners
    k, done = corners.shape[1], []
    members, probes = _probes(k)
    pairs = np.array([*combinations(range(k), 2)])
    edges, skew = len(pairs), _SKEW[: len(tolerance), : len(tolerance)]
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        x = place(np.concatenate([corners, probes @ corners], axis=1), owners)
        points, errors = x[:, :k], np.abs(x[:, k:] - probes @ x[:, :k])
        if window is not None:
            slack = 2 * errors.max(axis=1)
            low, high = points.min(axis=1) - slack, points.max(axis=1) + slack
            near = ((low <= window[1]) & (high >= window[0])).all(axis=1)
            corners, points, errors, owners = (a[near] for a in (corners, points, errors, owners))
        errors = (errors / tolerance).max(axis=2)
        lengths = np.linalg.norm((points[:, pairs[:, 0]] - points[:, pairs[:, 1]]) @ skew, axis=2)
        bends = np.maximum(np.maximum(errors[:, :edges], errors[:, -edges:]), lengths / longest)
        # By length alone needles multiply in a ball, and by bend alone edges tie.
        urgency = (bends > 1) * bends * lengths**2
        # A quadratic map moves a centre by up to 1.7 times as much as the thirds of the edges.
        urgency = np.hstack([urgency, (errors[:, edges:-edges] > 2) * 1e-300])
        cut = urgency.any(axis=1)
        if not rounds_left or len(cut) + sum(len(part.owners) for part in done) > _MOST_PIECES:
            cut[:] = False
        done.append(Pieces(corners[~cut], points[~cut], owners[~cut]))
        if not cut.any():
            break
        corners, owners, chosen = corners[cut], owners[cut], members[urgency[cut].argmax(axis=1)]
        centres = (chosen[:, None] @ corners)[:, 0] / chosen.sum(axis=1, keepdims=True)
        rows, replaced = np.nonzero(chosen)
        corners, owners = corners[rows], owners[rows]
        corners[np.arange(len(rows)), replaced] = centres[rows]
    return Pieces(*map(np.concatenate, zip(*done, strict=True)))


@cache
def _probes(k: int) -> tuple[Flags, Floats]:
    """Return which of k corners each entity has, edges first, and the weights of its probe.

    An edge is probed at a third, and again, in the last rows, at two thirds: its middle would miss
    an S. Any other entity is probed at its centre.
    """
    entities = [entity for size in range(2, k + 1) for entity in combinations(range(k), size)]
    members = np.array([np.isin(range(k), entity) for entity in entities])
    first, second = np.eye(k)[np.array([*combinations(range(k), 2)]).T]
    centres = (members / members.sum(axis=1, keepdims=True))[len(first) :]
    return members, np.vstack([(2 * first + second) / 3, centres, (first + 2 * second) / 3])
