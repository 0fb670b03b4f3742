"""The true L2 error of a finite element function, by importance sampling.

A fixed quadrature rule is biased in the same way on every cell of a boundary layer, and its points
can coincide with those where the error vanishes. Random points have no bias, and their scatter can
be measured. Each round spends its points where the earlier rounds found the error, and only the
last round enters the result.
"""

from collections.abc import Callable
from dataclasses import replace

import numba
import numpy as np
from mpi4py import MPI

# isort: split
from dolfinx import fem

from benchmarks.exact.maps import CellMaps, fitted
from benchmarks.exact.pieces import Pieces

_PILOT = 50_000
_CHUNK = 200_000
_ROUNDS = 6
# Powers of the inverse root of x^(d+1) = x + 1 step evenly through the unit square or cube.
_STRIDES = {
    d: np.roots([1, *[0] * (d - 1), -1, -1]).real.max() ** -np.arange(1.0, d + 1) for d in (2, 3)
}


def l2_error(
    u_h: fem.Function,
    exact: Callable[[np.ndarray], np.ndarray],
    *,
    scatter: float = 0.003,
    seed: int = 0,
) -> float:
    """Return the L2 norm of ``u_h - exact``. Collective over the mesh's communicator.

    Args:
        u_h: A scalar Lagrange function on triangles or tetrahedra, which may be curved, or form a
            surface.
        exact: A callable on points of shape (3, n). If it has `features`, the corners of boxes in
            an array of shape (boxes, 2, d), those are searched however small they are.
        scatter: The relative standard deviation to get below. It is estimated as for independent
            points, so the evenly spread points that are used do better.
        seed: The seed of the points. Equal arguments give equal results.

    Raises:
        ValueError: If `u_h` is of another kind, or the difference is not finite.
        RuntimeError: If the scatter stays above its target.
    """
    comm = u_h.function_space.mesh.comm
    sampler = _Sampler(u_h, exact, np.random.default_rng([seed, comm.rank]))
    volumes = sampler.volumes

    def total(values: np.ndarray) -> float:
        return comm.allreduce(float(values.sum()), MPI.SUM)

    # Half by volume and half by number: neither large nor small pieces go unseen.
    even = (volumes / total(volumes) + 1 / total(np.ones_like(volumes))) / 2
    counts = 4 + (_PILOT * even).astype(np.int64)
    pooled, taken = np.zeros_like(volumes), np.zeros_like(counts)
    for attempt in range(_ROUNDS):
        squares, fourths = sampler.sums(counts)
        squared = total(volumes * squares / counts)
        if not np.isfinite(squared):
            raise ValueError("the difference from the exact solution is not finite")
        if squared == 0:
            return 0.0
        pooled += fourths
        taken += counts
        # Root mean squares of each piece's share of the integral bound the standard deviations.
        shares = volumes / squared * np.sqrt(pooled / taken)
        if attempt > 0 and total(shares**2 / counts) <= (2 * scatter) ** 2:
            return float(np.sqrt(squared))
        spread = total(shares)
        budget = 1.5 ** (attempt + 1) * spread / (2 * scatter) ** 2
        counts = 2 + (budget * shares + _PILOT * even).astype(np.int64)
    raise RuntimeError(f"the scatter of the error is above {scatter} after {_ROUNDS} rounds")


class _Sampler:
    """Draws points in the pieces of this rank's cells, and sums powers of the error there."""

    def __init__(
        self, u_h: fem.Function, exact: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
    ) -> None:
        space = u_h.function_space
        mesh, d = space.mesh, space.mesh.topology.dim
        vertices = mesh.geometry.dofmaps[0]
        if mesh.topology.cell_name() not in ("triangle", "tetrahedron"):
            raise ValueError("the mesh must be of triangles or tetrahedra")
        if space.value_shape or space.ufl_element().family_name != "P":
            raise ValueError("the function must be in a scalar Lagrange space")
        owned = mesh.topology.index_map(d).size_local
        self.pieces = Pieces.whole(mesh.geometry.x[:, :d][vertices[:owned, : d + 1]])
        for lower, upper in getattr(exact, "features", ()):
            if np.all(lower < upper):
                self.pieces = self.pieces.resolving(lower, upper)

        self._maps, self.volumes = None, self.pieces.volumes()
        if mesh.geometry.dim != d or vertices.shape[1] != d + 1:
            # Points are then drawn in the reference cell, and mapped forward.
            self._maps = CellMaps(mesh, owned)
            self.pieces = replace(self.pieces, corners=self.pieces.reference)
            self.volumes = self.pieces.volumes() * self._maps.means[self.pieces.cells]

        values = u_h.x.array[space.dofmap.list[:owned]]
        self._powers, self._polynomials = fitted(space.element.basix_element, values)
        self._exact, self._rng, self._strides = exact, rng, _STRIDES[d]

    def sums(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each piece's sums of the error's second and fourth powers at `counts` points."""
        squares, fourths = np.zeros((2, len(counts)))
        shifts = self._rng.random((len(counts), len(self._strides)))
        ends, number = np.cumsum(counts), counts.sum()
        pieces = self.pieces
        for start in range(0, number, _CHUNK):
            owners, x, values = _draw(
                start,
                min(start + _CHUNK, number),
                ends,
                shifts,
                self._strides,
                pieces.cells,
                pieces.corners,
                pieces.reference,
                self._polynomials,
                self._powers,
            )
            if self._maps is None:
                square = (values - self._exact(x)) ** 2
            else:
                x, weights = self._maps(pieces.cells[owners], x)
                square = weights * (values - self._exact(x)) ** 2
            span = slice(owners[0], owners[-1] + 1)
            squares[span] += np.bincount(owners - owners[0], square)
            fourths[span] += np.bincount(owners - owners[0], square**2)
        return squares, fourths


@numba.njit(cache=True)
def _draw(
    start: int,
    stop: int,
    ends: np.ndarray,
    shifts: np.ndarray,
    strides: np.ndarray,
    cells: np.ndarray,
    corners: np.ndarray,
    reference: np.ndarray,
    polynomials: np.ndarray,
    powers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the piece, the position and the function's value for points `start` to `stop`."""
    d, count, degree = len(strides), stop - start, powers.max()
    owners, x, values = np.empty(count, np.int64), np.zeros((3, count)), np.zeros(count)
    cuts, monomials = np.zeros(d + 2), np.ones((d, degree + 1))
    cuts[-1] = 1.0
    piece = np.searchsorted(ends, start, side="right")
    for point in range(count):
        while start + point >= ends[piece]:
            piece += 1
        owners[point] = piece
        # The gaps between sorted uniform numbers are uniform barycentric coordinates.
        for i in range(d):
            cut = shifts[piece, i] + (ends[piece] - start - point) * strides[i]
            cut -= np.floor(cut)
            for j in range(1, i + 1):
                cuts[j], cut = min(cuts[j], cut), max(cuts[j], cut)
            cuts[i + 1] = cut
        for i in range(d):
            local = -1 / (d + 1)
            for j in range(d + 1):
                x[i, point] += (cuts[j + 1] - cuts[j]) * corners[piece, j, i]
                local += (cuts[j + 1] - cuts[j]) * reference[piece, j, i]
            for power in range(degree):
                monomials[i, power + 1] = monomials[i, power] * local
        for m in range(len(powers)):
            term = polynomials[cells[piece], m]
            for i in range(d):
                term *= monomials[i, powers[m, i]]
            values[point] += term
    return owners, x, values
