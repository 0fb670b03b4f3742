"""A and c on the cells of a mesh, pulled back to the reference cell.

The *channels* of a cell are the upper triangle of |K| F⁻¹ A F⁻ᵀ, and then |K| c, where F is the
Jacobian of the straight cell K. On a bent one, ρ J⁺ A J⁺ᵀ and ρ c take the places of A and c.
"""

from dataclasses import dataclass
from math import comb

import numpy as np

from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.common.small import adjugate, dot, rows_of, times

_BATCH = 2**16


@dataclass(frozen=True)
class Varying:
    """The cells of a mesh that are bent, or whose coefficients vary. Only those pay for a rule.

    Attributes:
        cells: Their rising positions in the mesh.
        values: The (cells, points, channels) values at the points of the rule.
        guards: The same at its guard points.
        masses: The (cells, points) values of ρ |K|.
        diffusion: ρ J⁺ A J⁺ᵀ over ρ's mean, of shape (cells, points + guards, dim, dim).
        reaction: c there.
    """

    cells: Longs
    values: Floats
    guards: Floats
    masses: Floats
    diffusion: Floats
    reaction: Floats


@dataclass(frozen=True)
class CellCoefficients:
    """The operator on each cell of a mesh.

    Attributes:
        means: The (cells, channels) means.
        volumes: The true volumes.
        strength: The mean eigenvalue of A.
        varying: The cells that their means do not describe, if there are any.
    """

    means: Floats
    volumes: Floats
    strength: Floats
    varying: Varying | None

    def at_guards(self, dim: int) -> Floats:
        """Return the (cells, guards, channels) values at each cell's guard points."""
        values = self.means[:, None].repeat(len(reference.guard_points(dim)), axis=1)
        if self.varying is not None:
            values[self.varying.cells] = self.varying.guards
        return values


def cell_coefficients(
    operator: Operator, forest: Forest, cut: Ints, exactness: int
) -> CellCoefficients:
    """Return the coefficients on `cut`; where they vary, at the points of a rule."""
    dim, volumes, sampled = forest.dim, forest.volumes(cut), np.arange(len(cut))
    sides, means = forest.sides(cut), np.empty((len(cut), comb(dim + 1, 2) + 1))
    strength = np.empty(len(cut))
    if (materials := operator.materials) is not None:
        rows, sampled = forest.origins(cut), np.flatnonzero(forest.bent(cut))
        _pull_back(sides, volumes, materials.diffusion, materials.reaction, rows, means[:, None])
        strength = np.einsum("cmii->c", materials.diffusion).take(rows) / dim

    points, weights = reference.guarded_rule(dim, exactness)
    parts, step, m = [], max(_BATCH // len(points), 1), np.count_nonzero(weights)
    for cells in (sampled[start : start + step] for start in range(0, len(sampled), step)):
        found = operator.sample(forest, cut[cells], points)
        A, c, rho = found.diffusion, found.reaction, np.ones_like(found.reaction)
        strength[cells] = np.einsum("cmii->cm", A) @ weights / dim
        varies = forest.bent(cut[cells]) | (A != A[:, :1]).any((1, 2, 3)) | (c != c[:, :1]).any(1)
        if found.jacobians is not None:
            _straighten(found.jacobians, A, rho)
        values, rows = np.empty((*c.shape, means.shape[1])), np.arange(len(cells), dtype=np.int32)
        _pull_back(sides[cells], volumes[cells], A, rho * c, rows, values)
        masses, mean = volumes[cells, None] * rho[:, :m], np.where(varies, rho @ weights, 1)
        means[cells], volumes[cells] = weights @ values, mean * volumes[cells]
        kept = cells, values[:, :m], values[:, m:], masses, A / mean[:, None, None, None], c
        parts += [[x[varies] for x in kept]] if varies.any() else []
    varying = Varying(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
    return CellCoefficients(means, volumes, strength, varying)


def stiffness(means: Floats, dim: int) -> Floats:
    """Return the trace of each cell's stiffness matrix for linear elements."""
    return means @ np.r_[np.full(dim * (dim + 1) // 2, 2.0), 0]


def distortion(means: Floats, dim: int) -> Floats:
    """Return the condition number of each cell's map from a regular simplex, in the metric of A.

    In Frobenius' norm, it is 1 for that simplex, and about r / 2 for one that is r times as long,
    or as flat.
    """
    trace = stiffness(means, dim)
    entries = means.T[:-1] / trace
    if dim == 2:
        xx, xy, yy = entries
        edges, volume = 1 / 12, xx * yy - xy**2
    else:
        xx, xy, xz, yy, yz, zz = entries
        minors = yy * zz - yz**2, xz * yz - xy * zz, xy * yz - xz * yy
        volume = xx * minors[0] + xy * minors[1] + xz * minors[2]
        edges = (minors[0] + xx * (yy + zz) - xy**2 - xz**2) / 12
        edges -= (minors[1] + minors[2] + xy * xz - xx * yz) / 18
    # Round-off decides the volume of the flattest cells.
    return np.where(volume > 1e-16, np.sqrt(np.abs(edges) / np.maximum(volume, 1e-16)), 1e8)


@kernel
def _straighten(jacobians: Floats, A: Floats, rho: Floats) -> None:
    """Find ρ at the points of some cells, and replace A by ρ J⁻¹ A J⁻ᵀ."""
    for k in range(len(A)):
        for m in range(A.shape[1]):
            columns, here = rows_of(jacobians[k, m].T), rows_of(A[k, m])
            dual = adjugate(columns)
            rho[k, m] = abs(dot(columns[0], dual[0]))
            for i in range(A.shape[2]):
                flux = times(here, dual[i])
                for j in range(i + 1):
                    A[k, m, i, j] = A[k, m, j, i] = dot(flux, dual[j]) / rho[k, m]


def _pull_back(
    sides: Floats, volumes: Floats, A: Floats, c: Floats, rows: Ints, out: Floats
) -> None:
    """Fill the (cells, points, channels) `out` from the `rows` of A and c."""
    (_plane if sides.shape[1] == 2 else _solid)(sides, volumes, A, c, rows, out)


@kernel
def _plane(sides: Floats, volumes: Floats, A: Floats, c: Floats, rows: Ints, out: Floats) -> None:
    for k in range(len(rows)):
        # The rows of F⁻¹, times det F, are (p, q) and (r, s).
        p, q, r, s = sides[k, 1, 1], -sides[k, 1, 0], -sides[k, 0, 1], sides[k, 0, 0]
        row, size = rows[k], p * s - q * r
        scale = volumes[k] / (size * size)
        for m in range(c.shape[1]):
            xx, xy, yy = A[row, m, 0, 0], A[row, m, 0, 1], A[row, m, 1, 1]
            x, y = xx * p + xy * q, xy * p + yy * q
            out[k, m, 0], out[k, m, 1] = scale * (x * p + y * q), scale * (x * r + y * s)
            out[k, m, 2] = scale * ((xx * r + xy * s) * r + (xy * r + yy * s) * s)
            out[k, m, 3] = volumes[k] * c[row, m]


@kernel
def _solid(sides: Floats, volumes: Floats, A: Floats, c: Floats, rows: Ints, out: Floats) -> None:
    for k in range(len(rows)):
        columns = rows_of(sides[k])  # Those of F.
        dual = adjugate(columns)
        row, size = rows[k], dot(columns[0], dual[0])
        scale = volumes[k] / (size * size)
        for m in range(c.shape[1]):
            here, channel = rows_of(A[row, m]), 0
            for i in range(3):
                flux = times(here, dual[i])
                for j in range(i, 3):
                    out[k, m, channel] = scale * dot(flux, dual[j])
                    channel += 1
            out[k, m, channel] = volumes[k] * c[row, m]
