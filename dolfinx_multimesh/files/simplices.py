"""From a file's contents to a clean mesh of triangles or tetrahedra with its groups."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats, Longs
from dolfinx_multimesh.common.rows import facets_of, find_rows, number_rows, unshared
from dolfinx_multimesh.files.conformity import ROUND_OFF, check_conforming
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import (
    UNTAGGED,
    Block,
    RawMesh,
    checked_nodes,
    unsupported,
)
from dolfinx_multimesh.files.contents.tags import by_tag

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


def cells_of(raw: RawMesh) -> Longs:
    """Return the distinct elements of the highest dimension, as rows of `raw.points`."""
    scan.check_count(len(raw.points), "nodes")
    defining = [block for block in raw.blocks if len(block.nodes) and not block.tags_only]
    scan.check_count(sum(len(block.nodes) for block in defining), "elements")
    if not defining and any(len(block.nodes) for block in raw.blocks):
        raise ValueError(
            "it has no <Grid> with a <Geometry>, only tags; give it as tags of its mesh"
        )
    dim = _dimension(defining, raw.why_no_cells)
    parts = [checked_nodes(block, len(raw.points)) for block in defining if block.kind.dim == dim]
    cells = np.concatenate(parts)
    cells = cells[np.sort(number_rows(cells).first)]
    _coordinates(raw.points[np.unique(cells)], dim)
    return cells


def extract_simplices(raw: RawMesh, cells: Longs, *, slits: bool) -> SimplexMesh:
    """Check that the cells from `cells_of` form a mesh, and find its groups."""
    used, dim = np.unique(cells), cells.shape[1] - 1
    renumber = np.full(len(raw.points), -1)
    renumber[used] = np.arange(len(used))
    cells = renumber[cells]
    points = _coordinates(raw.points[used], dim)
    check_conforming(points, cells, slits=slits)

    notes, names, facets = list(raw.notes), dict(raw.names), facets_of(cells)
    cell_groups = by_tag(*_members(raw.blocks, dim, cells, renumber, notes))
    groups = by_tag(*_members(raw.blocks, dim - 1, facets, renumber, notes))
    present = {dim: cell_groups, dim - 1: groups}
    if empty := [
        key for key in names if key[0] >= dim - 1 and key[1] not in present.get(key[0], ())
    ]:
        notes.append(
            f"the named groups {', '.join(repr(names.pop(key)) for key in empty)} have no elements "
            f"({raw.why_empty_groups or 'empty groups are left out'})"
        )
    node_sets = {name: renumber[nodes] for name, nodes in raw.node_sets.items()}
    first = 1 + max([0, *cell_groups, *groups, *(tag for _, tag in names)])
    for tag, (name, rows) in enumerate(_between(node_sets, facets, names, notes).items(), first):
        groups[tag], names[dim - 1, tag] = rows, name
    tagged = np.unique(np.concatenate([np.empty(0, np.int64), *groups.values()]))
    groups = {tag: np.searchsorted(tagged, rows) for tag, rows in groups.items()}
    return SimplexMesh(points, cells, facets[tagged], cell_groups, groups, names, notes)


def _between(
    node_sets: dict[str, Longs], facets: Longs, names: dict[tuple[int, int], str], notes: list[str]
) -> dict[str, Longs]:
    """Return the boundary facets within each set of nodes, unless facets have its name already."""
    taken = {name for (dim, _), name in names.items() if dim == facets.shape[1] - 1}
    node_sets = {name: nodes for name, nodes in node_sets.items() if name not in taken}
    if not node_sets:
        return {}
    outer = np.flatnonzero(unshared(facets))
    found = {name: outer[np.isin(facets[outer], s).all(axis=1)] for name, s in node_sets.items()}
    if lost := [n for n, rows in found.items() if not len(rows) and n not in names.values()]:
        notes.append(f"the node sets {lost} were left out, since they span no boundary facet")
    return {name: rows for name, rows in found.items() if len(rows)}


def _dimension(blocks: list[Block], why_none: str) -> int:
    dim = max((block.kind.dim for block in blocks), default=0)
    if dim < 2:
        held = " and ".join(sorted({block.kind.name for block in blocks})) or "nodes"
        raise ValueError(
            f"it has only {held}, and no triangles or tetrahedra; "
            f"{why_none or 'mesh the area or the volume, and save its cells'} "
            "(a file of facets is given as tags, beside its mesh)"
        )
    kinds = {block.kind for block in blocks if block.kind.dim >= dim - 1}
    others = [kind for kind in kinds if not kind.is_simplex]
    if others:
        top = max(kind.dim for kind in others)
        raise unsupported(" and ".join(sorted(kind.name for kind in others if kind.dim == top)))
    return dim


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
                "triangles must lie in a plane of constant z (for a solid, save its volume too; "
                "a file of facets is given as tags, beside its mesh)"
            )
    return np.ascontiguousarray(points[:, :dim])


def _members(
    blocks: list[Block], dim: int, table: Array, renumber: Array, notes: list[str]
) -> tuple[Longs, Longs]:
    """Find the elements of dimension `dim` in `table`, and return those tagged, and tags."""
    of_cells = dim == max(b.kind.dim for b in blocks if len(b.nodes))
    node_parts, tag_parts = [table[:0]], [np.empty(0, dtype=np.int64)]
    for block in blocks:
        # Cells with no tags are known to be in the table.
        plain = of_cells and block.tags is None and not block.tags_only
        if block.kind.dim == dim and block.kind.is_simplex and len(block.nodes) and not plain:
            node_parts.append(renumber[checked_nodes(block, len(renumber))])
            tag_parts.append(block.numbers)
    tags = np.concatenate(tag_parts)
    tagged = tags != UNTAGGED
    too_large = tags[tagged & (tags != tags.astype(np.int32))]
    if len(too_large):
        raise ValueError(f"the tag {too_large[0]} does not fit in 32 bits")
    rows = find_rows(np.concatenate(node_parts), table)
    stray = rows < 0
    if stray.any() and of_cells:
        raise ValueError(
            f"its further grids or tags have {stray.sum()} cell(s) that the mesh lacks; "
            "save all pieces as one grid"
        )
    if stray.any():
        groups = np.unique(tags[stray & tagged]).tolist()
        notes.append(
            f"{stray.sum()} element(s) of dimension {dim}, "
            f"{f'in the group(s) {groups}' if groups else 'in no group'}, "
            "are not part of any cell and were left out"
        )
    return rows[tagged & ~stray], tags[tagged & ~stray]
