"""From a file's contents to a clean mesh of triangles or tetrahedra with its groups."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats, Longs
from dolfinx_multimesh.files.conformity import ROUND_OFF, check_conforming
from dolfinx_multimesh.files.raw import (
    UNTAGGED,
    Block,
    RawMesh,
    as_integers,
    check_count,
    unsupported,
)
from dolfinx_multimesh.files.rows import distinct_rows, facets_of, find_rows

# How far z may vary in a plane mesh, relative to the mesh's width.
_FLAT = 1e-9


@dataclass(frozen=True)
class SimplexMesh:
    """A conforming mesh in plain arrays, with no unused node and no repeated cell.

    Attributes:
        points: Coordinates, shape (nodes, dim).
        cells: Rows of `points`, shape (cells, dim + 1).
        facets: The facets that are in a group, as rows of `points`, shape (facets, dim).
        cell_groups: The rows of `cells` in each group, by its number.
        facet_groups: The rows of `facets` in each group, by its number.
        names: The name of each named group, by its dimension and number.
        notes: What was left out, and is worth a warning.
    """

    points: Floats
    cells: Longs
    facets: Longs
    cell_groups: dict[int, Longs]
    facet_groups: dict[int, Longs]
    names: dict[tuple[int, int], str]
    notes: list[str]


def extract_simplices(raw: RawMesh) -> SimplexMesh:
    """Take the elements of the highest dimension as cells, and check that they form a mesh."""
    check_count(len(raw.points), "nodes")
    blocks = [block for block in raw.blocks if len(block.nodes)]
    defining = [block for block in blocks if not block.tags_only]
    check_count(sum(len(block.nodes) for block in defining), "elements")
    dim = _dimension(defining)
    cells = np.concatenate([_nodes(b, len(raw.points)) for b in defining if b.kind.dim == dim])
    cells = distinct_rows(cells)
    used = np.unique(cells)
    renumber = np.full(len(raw.points), -1)
    renumber[used] = np.arange(len(used))
    cells = renumber[cells]
    points = _coordinates(raw.points[used], dim)
    check_conforming(points, cells)

    notes = list(raw.notes)
    rows, tags = _members(blocks, dim, cells, renumber, notes)
    cell_groups = _by_tag(rows, tags)
    facets = facets_of(cells)
    rows, tags = _members(blocks, dim - 1, facets, renumber, notes)
    tagged, rows = np.unique(rows, return_inverse=True)
    facet_groups = _by_tag(rows, tags)
    return SimplexMesh(points, cells, facets[tagged], cell_groups, facet_groups, raw.names, notes)


def _dimension(blocks: list[Block]) -> int:
    dim = max((block.kind.dim for block in blocks), default=0)
    if dim < 2:
        raise ValueError(
            "it has no triangles or tetrahedra (once a Gmsh model has a physical group, "
            "its surfaces or volumes are saved only if they are in one too)"
        )
    kinds = {block.kind for block in blocks if block.kind.dim >= dim - 1}
    others = [kind for kind in kinds if kind.num_nodes != kind.dim + 1]
    if others:
        top = max(kind.dim for kind in others)
        raise unsupported(" and ".join(sorted(kind.name for kind in others if kind.dim == top)))
    return dim


def _nodes(block: Block, num_points: int) -> Longs:
    nodes = as_integers(block.nodes, "an element")
    if nodes.shape[1:] != (block.kind.num_nodes,):
        raise ValueError(f"its {block.kind.name} have the wrong number of nodes")
    missing = nodes[(nodes < 0) | (nodes >= num_points)]
    if len(missing):
        raise ValueError(f"an element uses node {missing[0]}, which is not defined")
    return nodes


def _coordinates(points: Array, dim: int) -> Floats:
    """Check the coordinates, and drop the constant z of a plane mesh."""
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise ValueError(f"its nodes do not have the coordinates that {dim}D cells need")
    points = points.astype(np.float64)
    if not np.isfinite(points).all():
        raise ValueError("a node has a coordinate that is not finite")
    if points.shape[1] > dim:
        z = points[:, 2]
        if np.ptp(z) > _FLAT * np.ptp(points, axis=0).max() + ROUND_OFF * np.abs(z).max():
            raise ValueError(
                f"it is a surface mesh: z runs from {z.min():.12g} to {z.max():.12g}, but "
                "triangles must lie in a plane of constant z (for a solid, save its volume too)"
            )
    return np.ascontiguousarray(points[:, :dim])


def _members(
    blocks: list[Block], dim: int, table: Array, renumber: Array, notes: list[str]
) -> tuple[Longs, Longs]:
    """Find the tagged elements of dimension `dim` in `table`, and return their rows and tags."""
    node_parts, tag_parts = [table[:0]], [np.empty(0, dtype=np.int64)]
    for block in blocks:
        if block.tags is not None and (block.kind.dim, block.kind.num_nodes) == (dim, dim + 1):
            tagged = block.tags != UNTAGGED
            node_parts.append(renumber[_nodes(block, len(renumber))[tagged]])
            tag_parts.append(block.tags[tagged])
    tags = np.concatenate(tag_parts)
    too_large = tags[tags != tags.astype(np.int32)]
    if len(too_large):
        raise ValueError(f"the tag {too_large[0]} does not fit in 32 bits")
    rows = find_rows(np.concatenate(node_parts), table)
    stray = rows < 0
    if stray.any():
        notes.append(
            f"{stray.sum()} tagged element(s) of dimension {dim}, in the group(s) "
            f"{np.unique(tags[stray]).tolist()}, are not part of any cell and were left out"
        )
    return rows[~stray], tags[~stray]


def _by_tag(rows: Longs, tags: Longs) -> dict[int, Longs]:
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    parts = np.split(rows[order], starts)[1:]
    return {int(number): np.unique(part) for number, part in zip(numbers, parts, strict=True)}
