"""A and c on the cells of a mesh, pulled back to the reference cell."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh._jit import kernel
from dolfinx_multimesh.data.operator import Operator
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Floats, Ints

_BATCH = 2**16


@dataclass(frozen=True)
class CellCoefficients:
    """The operator on each cell of a mesh.

    Attributes:
        values: Of shape (cells, points, channels). The channels are the upper triangle of
            |K| J⁻¹ A J⁻ᵀ, then |K| c. There is one point if the coefficients are constant on cells.
        means: Their means, of shape (cells, channels).
        volumes: |K|.
        strength: The mean eigenvalue of A.
        doubt: Of shape (cells, 3): how far A is from a polynomial, as a share of its mean; by what
            share its arithmetic mean exceeds its harmonic one; and the likely relative error of c's mean.
            None if the coefficients are constant on cells.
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
        rows = t.cell_root.take(cut)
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
        both = np.stack([np.einsum("cmii->cm", found.diffusion), found.reaction], axis=1)
        misfit = np.abs(both - both[:, :, : len(nodes)] @ fit.T).max(axis=2)
        doubt = np.minimum(misfit / np.maximum(both.mean(axis=2), np.finfo(float).tiny), 1)
        spread = both[:, 0].mean(axis=1) * (1 / both[:, 0]).mean(axis=1) - 1
        # The rule errs only by the few points that are nearest to a jump.
        share = len(nodes) ** -(0.5 + 0.5 / forest.dim)
        doubt = np.column_stack([doubt[:, 0], np.maximum(spread, 0), share * doubt[:, 1]])
        at_nodes = [
            np.array(x[:, : len(nodes)], order="C") for x in (found.diffusion, found.reaction)
        ]
        sizes = volumes[start : start + step]
        pulled = _pull_back(t.vertex_point, t.cell_vertices, cells, sizes, *at_nodes, rows)
        parts.append((*pulled, doubt))
    values, strength, doubt = map(np.concatenate, zip(*parts, strict=True))
    return CellCoefficients(values, weights @ values, volumes, strength, doubt)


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
    values, strength = np.empty((len(cut), points, dim * (dim + 1) // 2 + 1)), np.zeros(len(cut))
    sides, dual = np.eye(3), np.empty((3, 3))  # Row i of `dual` is det J times row i of J⁻¹.
    for k in range(len(cut)):
        for i in range(dim):
            for axis in range(dim):
                sides[i, axis] = x[vertices[cut[k], i + 1], axis] - x[vertices[cut[k], 0], axis]
        for i in range(3):
            p, q = (i + 1) % 3, (i + 2) % 3
            dual[i, 0] = sides[p, 1] * sides[q, 2] - sides[p, 2] * sides[q, 1]
            dual[i, 1] = sides[p, 2] * sides[q, 0] - sides[p, 0] * sides[q, 2]
            dual[i, 2] = sides[p, 0] * sides[q, 1] - sides[p, 1] * sides[q, 0]
        determinant = sides[0, 0] * dual[0, 0] + sides[0, 1] * dual[0, 1] + sides[0, 2] * dual[0, 2]
        scale, row = volumes[k] / determinant**2, rows[k]
        for m in range(points):
            channel = 0
            for i in range(dim):
                strength[k] += A[row, m, i, i] / (dim * points)
                for j in range(i, dim):
                    total = 0.0
                    for p in range(dim):
                        for q in range(dim):
                            total += dual[i, p] * A[row, m, p, q] * dual[j, q]
                    values[k, m, channel] = scale * total
                    channel += 1
            values[k, m, channel] = volumes[k] * c[row, m]
    return values, strength
