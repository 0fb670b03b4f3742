"""A and c on the cells of a mesh, pulled back to the reference cell.

The *channels* of a cell are the upper triangle of |K| J⁻¹ A J⁻ᵀ, and then |K| c.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

_BATCH = 2**16
_Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Varying:
    """The cells of a mesh on which the coefficients are not constant. Only those pay for a rule.

    Attributes:
        cells: Their rising positions in the mesh.
        values: The (cells, points, channels) values at the points of the rule.
        diffusion: A itself, of shape (cells, points, dim, dim), also at the rule's guard points.
        reaction: c there.
    """

    cells: Longs
    values: Floats
    diffusion: Floats
    reaction: Floats


@dataclass(frozen=True)
class CellCoefficients:
    """The operator on each cell of a mesh.

    Attributes:
        means: The (cells, channels) means.
        volumes: |K|.
        strength: The mean eigenvalue of A.
        varying: The cells that their means do not describe, if there are any.
    """

    means: Floats
    volumes: Floats
    strength: Floats
    varying: Varying | None


def cell_coefficients(
    operator: Operator, forest: Forest, cut: Ints, exactness: int
) -> CellCoefficients:
    """Return the coefficients on `cut`; where they vary, at the points of a rule."""
    t, volumes = forest.tables, forest.volumes(cut)
    if (materials := operator.materials) is not None:
        given = materials.diffusion, materials.reaction, forest.origins(cut)
        values, strength = _pull_back(t.vertex_point, t.cell_vertices, cut, volumes, *given)
        return CellCoefficients(values[:, 0], volumes, strength, None)

    points, weights = reference.guarded_rule(forest.dim, exactness)
    parts, step = [], max(_BATCH // len(points), 1)
    for start in range(0, len(cut), step):
        part, rows = slice(start, start + step), np.arange(step, dtype=np.int32)
        found = operator.sample(forest, cut[part], points)
        A, c = found.diffusion, found.reaction
        values, strength = _pull_back(
            t.vertex_point, t.cell_vertices, cut[part], volumes[part], A, c, rows
        )
        varies = (A != A[:, :1]).any(axis=(1, 2, 3)) | (c != c[:, :1]).any(axis=1)
        kept = start + np.flatnonzero(varies), values[varies][:, weights > 0], A[varies], c[varies]
        parts.append((weights @ values, strength, *kept))
    means, strength, *rest = map(np.concatenate, zip(*parts, strict=True))
    return CellCoefficients(means, volumes, strength, Varying(*rest) if len(rest[0]) else None)


def stiffness(means: Floats, dim: int) -> Floats:
    """Return the trace of each cell's stiffness matrix for linear elements."""
    return means @ np.r_[np.full(dim * (dim + 1) // 2, 2.0), 0]


def distortion(means: Floats, dim: int) -> Floats:
    """Return each cell's inverse mean ratio in the metric of A.

    It is 1 for a regular simplex, and about 0.6 r for a right triangle stretched r times.
    """
    if dim == 2:
        xx, xy, yy = means.T[:3]
        size = np.sqrt(np.abs(xx * yy - xy**2))
    else:
        xx, xy, xz, yy, yz, zz = means.T[:6]
        volume = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
        size = np.cbrt(np.abs(volume))
    trace = stiffness(means, dim)
    return trace / np.maximum(dim * (dim + 1) ** (1 / dim) * size, 1e-8 * trace)


@kernel
def _pull_back(
    x: Floats, vertices: Ints, cut: Ints, volumes: Floats, A: Floats, c: Floats, rows: Ints
) -> tuple[Floats, Floats]:
    dim, points = x.shape[1], c.shape[1]
    values, strength = np.empty((len(cut), points, dim * (dim + 1) // 2 + 1)), np.empty(len(cut))
    for k in range(len(cut)):
        cell, row, strength[k] = cut[k], rows[k], 0.0
        origin = vertices[cell, 0]
        p, q = _side(x, origin, vertices[cell, 1]), _side(x, origin, vertices[cell, 2])
        r = _side(x, origin, vertices[cell, 3]) if dim == 3 else (0.0, 0.0, 1.0)
        dual = _cross(q, r), _cross(r, p), _cross(p, q)  # The rows of J⁻¹, times det J.
        scale = volumes[k] / (p[0] * dual[0][0] + p[1] * dual[0][1] + p[2] * dual[0][2]) ** 2
        for m in range(points):
            xx, xy, yy = A[row, m, 0, 0], A[row, m, 0, 1], A[row, m, 1, 1]
            xz, yz, zz = (
                (A[row, m, 0, 2], A[row, m, 1, 2], A[row, m, 2, 2]) if dim == 3 else (0.0, 0.0, 0.0)
            )
            strength[k] += (xx + yy + zz) / (dim * points)
            channel = 0
            for i in range(dim):
                u, v, w = dual[i]
                flux = xx * u + xy * v + xz * w, xy * u + yy * v + yz * w, xz * u + yz * v + zz * w
                for j in range(i, dim):
                    u, v, w = dual[j]
                    values[k, m, channel] = scale * (flux[0] * u + flux[1] * v + flux[2] * w)
                    channel += 1
            values[k, m, channel] = volumes[k] * c[row, m]
    return values, strength


@kernel
def _side(x: Floats, start: int, end: int) -> _Vector:
    height = x[end, 2] - x[start, 2] if x.shape[1] == 3 else 0.0
    return x[end, 0] - x[start, 0], x[end, 1] - x[start, 1], height


@kernel
def _cross(p: _Vector, q: _Vector) -> _Vector:
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]
