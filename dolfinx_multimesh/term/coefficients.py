"""A and c on the cells of a mesh, pulled back to the reference cell."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.data.operator import Operator
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.forest import Forest

_BATCH = 2**16
_TINY = 1e-200
_Vector = tuple[float, float, float]


@dataclass(frozen=True)
class CellCoefficients:
    """The operator on each cell of a mesh.

    Attributes:
        values: Of shape (cells, points, channels). The channels are the upper triangle of
            |K| J⁻¹ A J⁻ᵀ, then |K| c. There is one point if the coefficients are constant on cells.
        means: Their means, of shape (cells, channels).
        volumes: |K|.
        strength: The mean eigenvalue of A.
        doubt: Of shape (cells, 2): by what share A's arithmetic mean exceeds its harmonic one, if A
            is not smooth there; and the likely relative error of c's mean. None if the
            coefficients are constant on cells.
    """

    values: Floats
    means: Floats
    volumes: Floats
    strength: Floats
    doubt: Floats | None


def cell_coefficients(
    operator: Operator, forest: Forest, cut: Ints, degree: int
) -> CellCoefficients:
    """Return the coefficients on `cut`; where they vary, at the points of a rule of 2 * degree."""
    t, volumes = forest.tables, forest.volumes(cut)
    if (materials := operator.materials) is not None:
        rows = forest.origins(cut)
        values, strength = _pull_back(
            t.vertex_point,
            t.cell_vertices,
            cut,
            volumes,
            materials.diffusion,
            materials.reaction,
            rows,
        )
        return CellCoefficients(values, values[:, 0], volumes, strength, None)

    nodes, weights = reference.quadrature(forest.dim, 2 * degree)
    local = np.vstack([nodes, reference.guard_points(forest.dim)])
    fit = reference.orthonormal(degree, local) @ (reference.orthonormal(degree, nodes).T * weights)
    parts, step = [], max(_BATCH // len(local), 1)
    for start in range(0, len(cut), step):
        cells, rows = cut[start : start + step], np.arange(step, dtype=np.int32)
        found = operator.sample(forest, cells, local)
        size = np.einsum("cmii->cm", found.diffusion)
        doubt = np.column_stack(
            [_jump_spread(size, fit), _mean_error(found.reaction, fit, forest.dim)]
        )
        at_nodes = [
            np.array(x[:, : len(nodes)], order="C") for x in (found.diffusion, found.reaction)
        ]
        sizes = volumes[start : start + step]
        pulled = _pull_back(t.vertex_point, t.cell_vertices, cells, sizes, *at_nodes, rows)
        parts.append((*pulled, doubt))
    values, strength, doubt = map(np.concatenate, zip(*parts, strict=True))
    return CellCoefficients(values, weights @ values, volumes, strength, doubt)


def _misfit(values: Floats, fit: Floats) -> Floats:
    return np.abs(values - values[:, : fit.shape[1]] @ fit.T).max(axis=1)


def _jump_spread(values: Floats, fit: Floats) -> Floats:
    """Return mean(A) mean(1 / A) - 1, faded out as a polynomial fits A to a tenth of its range."""
    spread = np.maximum(values.mean(axis=1) * (1 / values).mean(axis=1) - 1, 0)
    return spread * np.minimum(10 * _misfit(values, fit) / (np.ptp(values, axis=1) + _TINY), 1) ** 2


def _mean_error(values: Floats, fit: Floats, dim: int) -> Floats:
    """Return the rule's relative error. It errs only by the few points nearest to a jump."""
    roughness = np.minimum(_misfit(values, fit) / (values.mean(axis=1) + _TINY), 1)
    return roughness * fit.shape[1] ** -(0.5 + 0.5 / dim)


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
