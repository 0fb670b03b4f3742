"""Where a mesh does not suit a field: its cells are too large, or the domain is too thin.

Each function is collective, and returns the same warning on all ranks, or None. Distances are
sqrt(xᵀ T⁻¹ x), in which the field is isotropic and has the length one. The tensors T are
length_scale² A, of shape (g, g) or (cells, g, g).
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from dolfinx_multimesh.common.arrays import Flags, Floats
from dolfinx_multimesh.common.small import inverses
from dolfinx_multimesh.spectral.fields.cells import Cells

# A point is deep if it is this far from the boundary: half a length, less the error of `_FINE`.
_DEEP = 0.45
# A cell is thin if no deep point is within this. That spares corners above 2 asin(0.45 / 2) = 26°.
_REACH = 2.0
# Anisotropy makes sharper corners of any box. Their tips are a smaller share of it than this.
_FEW = 0.05
# Of the nodes in a box of the first size, and of the cells in one of the second, one stands for
# all. So the search takes no longer on a finer mesh.
_FINE, _COARSE = 1 / 16, 1 / 2


def too_coarse(cells: Cells, tensors: Floats, size: float) -> str | None:
    """Warn of cells with a diameter above `size`."""
    comm, diameters = cells.comm, cells.diameters(tensors)
    large = diameters > size
    count, total = comm.allreduce(np.array([large.sum(), len(large)]))
    if not count:
        return None
    excess = max(comm.allgather(diameters.max(initial=0))) / size if size else math.inf
    squares = np.linalg.eigvalsh(tensors if tensors.ndim == 2 else tensors[large])
    enough = size * math.sqrt(min(comm.allgather(squares.min(initial=np.inf))))
    unit = 10.0 ** (math.floor(math.log10(enough)) - 1) if enough > 1e-300 else 1
    where = count < total and (
        f" They lie in {_box(cells, large)}, and the others in {_box(cells, ~large)}. In a buffer "
        "where you do not use the field, they may stay."
    )
    return (
        f"the mesh is too coarse for this length_scale and nu{' in part' if where else ''}: "
        f"{count:,} of its {total:,} cells are too large, by a factor of up to {excess:.3g}, so "
        f"the variance there is off. Cells of diameter {math.floor(enough / unit) * unit:g} would "
        f"do.{where or ''}"
    )


def too_thin(cells: Cells, tensors: Floats) -> str | None:
    """Warn of parts that no ball with a diameter of about one length fits into, or comes near.

    Tensors that vary are replaced by their harmonic mean over the cells.
    """
    comm, metrics = cells.comm, inverses(tensors.reshape(-1, *tensors.shape[-2:]))
    metric = comm.allreduce(metrics.sum(axis=0)) / comm.allreduce(len(metrics))
    x = cells.x @ np.linalg.cholesky(metric)
    middles = sum(x.take(column, axis=0) for column in cells.vertices.T) / cells.vertices.shape[1]
    middles, of_cell = _thinned(middles, _COARSE)
    facets = [x[vertices] for vertices in cells.boundary()]
    rim = np.vstack([y for f in facets for y in (f.mean(axis=1), *f.swapaxes(0, 1))])
    points = np.vstack([middles, _thinned(x, _FINE)[0]])
    shallow = _near(comm, points, _thinned(rim, _FINE)[0], _DEEP)
    thin = shallow[: len(middles)].copy()
    thin[thin] = ~_near(comm, middles[thin], points[~shallow], _REACH)
    if comm.allreduce(thin.sum()) <= _FEW * comm.allreduce(len(thin)):
        return None
    return (
        f"the domain is thinner than the field's length in {_box(cells, thin[of_cell])}, so the "
        "covariance there is not Matérn's, even where the variance is right. Pad it: sample on a "
        "mesh that is two lengths larger all round, and interpolate. Or, if the field need not "
        "vary across it, use a mesh of its middle line or surface."
    )


def _thinned(x: Floats, size: float) -> tuple[Floats, Any]:
    """Return one of the points in each box of a grid, and for every point, which stands for it."""
    keys = np.rint(x / size) @ np.sqrt([1, 2, 3])[: x.shape[1]]  # Irrational, so all differ.
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return x[first], inverse


def _near(comm: Any, points: Floats, targets: Floats, reach: float) -> Flags:
    """Tell which points have a target of any rank within reach. A rank gets only those near it."""
    box = points.min(axis=0, initial=np.inf) - reach, points.max(axis=0, initial=-np.inf) + reach
    sent = [targets[((a <= targets) & (targets <= b)).all(axis=1)] for a, b in comm.allgather(box)]
    tree = KDTree(np.vstack(comm.alltoall(sent)), balanced_tree=False)
    return np.isfinite(tree.query(points, distance_upper_bound=reach)[0])


def _box(cells: Cells, chosen: Flags) -> str:
    low, high = cells.box(cells.x[cells.vertices[chosen].ravel()])
    return " × ".join(f"[{a:.4g}, {b:.4g}]" for a, b in zip(low, high, strict=True))
