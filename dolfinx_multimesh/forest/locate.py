"""The root that a point of the domain lies in."""

import dolfinx.geometry
import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.export import serial_mesh
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.points import pull_back

# A point this far outside a cell, in barycentric coordinates, still counts as inside.
_MARGIN = 1e-9


def find_roots(forest: Forest, x: Floats) -> tuple[Ints, Floats]:
    """Return the root of each of the (n, dim) points, or -1, and its reference point there."""
    cells = forest.tables.cell_vertices[: len(forest.roots)]
    points = forest.tables.vertex_point[: cells.max() + 1]
    if forest.layers is None:
        return _find_cells(points, cells, x)
    # Round-off can put a point far outside a thin cell, as that cell's coordinates measure it. So
    # the user's cells decide what is inside, and the point moves into the one that has it.
    origins, local = _find_cells(points, forest.layers.parents, x)
    inside = np.flatnonzero(origins >= 0)
    corners = points[forest.layers.parents[origins[inside]]]
    moved = (
        corners[:, 0] + (_clipped(local[inside])[:, None] @ (corners[:, 1:] - corners[:, :1]))[:, 0]
    )
    moved = np.where(
        (reference.barycentric(local[inside]) < 0).any(axis=1)[:, None], moved, x[inside]
    )
    first = np.searchsorted(forest.layers.cells, np.arange(len(forest.layers.parents) + 1))
    roots = np.full(len(x), -1, np.int32)
    roots[inside] = _deepest(forest.coordinates(forest.roots), first, origins[inside], moved)
    local[inside] = _clipped(pull_back(forest.coordinates(roots[inside]), moved[:, None])[:, 0])
    return roots, local


def _clipped(points: Floats) -> Floats:
    """Return reference points that are moved into the cell."""
    weights = np.maximum(reference.barycentric(points), 0)
    return weights[:, 1:] / weights.sum(axis=1, keepdims=True)


def _deepest(vertices: Floats, first: Longs, groups: Ints, x: Floats) -> Ints:
    """Return the simplex that each point is farthest inside, among those of its group."""
    inverses = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
    slopes = np.concatenate([-inverses.sum(axis=2, keepdims=True), inverses], axis=2)
    return _search(vertices, slopes, np.linalg.norm(slopes, axis=1), first, groups, x)


@kernel
def _search(
    vertices: Floats, slopes: Floats, sizes: Floats, first: Longs, groups: Ints, x: Floats
) -> Ints:
    """Compare distances to the facets, from the barycentric coordinates' slopes and their sizes."""
    found = np.empty(len(x), np.int32)
    for k in range(len(x)):
        best = -np.inf
        for cell in range(first[groups[k]], first[groups[k] + 1]):
            least = np.inf
            for i in range(slopes.shape[2]):
                on_facet, weight = vertices[cell, 1 if i == 0 else 0], 0.0
                for axis in range(x.shape[1]):
                    weight += slopes[cell, axis, i] * (x[k, axis] - on_facet[axis])
                least = min(least, weight / sizes[cell, i])
            if least > best:
                best, found[k] = least, cell
    return found


def _find_cells(points: Floats, cells: Ints, x: Floats) -> tuple[Ints, Floats]:
    """Return the cell of a mesh that each point lies in, or -1, and its reference point."""
    points, dim = points[: cells.max() + 1], points.shape[1]
    # DOLFINx's padding is absolute, so the search runs on a domain of size one.
    origin, size = points.min(axis=0), np.ptp(points, axis=0).max()
    mesh = serial_mesh((points - origin) / size, cells)
    scaled = np.zeros((len(x), 3))
    scaled[:, :dim] = np.nan_to_num((x - origin) / size, nan=-1, posinf=-1, neginf=-1)
    boxes = dolfinx.geometry.bb_tree(mesh, dim, padding=_MARGIN)
    candidates = dolfinx.geometry.compute_collisions_points(boxes, scaled)
    point = np.repeat(np.arange(len(x)), np.diff(candidates.offsets))
    cell = np.asarray(mesh.topology.original_cell_index[candidates.array], np.int32)
    local = pull_back(points[cells[cell]], x[point, None])[:, 0]
    depth = reference.barycentric(local).min(axis=1)
    order = np.lexsort((-depth, point))
    best = order[np.unique(point[order], return_index=True)[1]]
    best = best[depth[best] >= -_MARGIN]
    hosts, found = np.full(len(x), -1, np.int32), np.zeros_like(x)
    hosts[point[best]], found[point[best]] = cell[best], local[best]
    return hosts, found
