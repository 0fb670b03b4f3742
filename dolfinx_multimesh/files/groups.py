"""From a file's cells to a checked mesh with its groups."""

from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.common.rows import find_rows, unshared
from dolfinx_multimesh.files.conformity import check_conforming
from dolfinx_multimesh.files.contents.kinds import Kind
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block, RawMesh
from dolfinx_multimesh.files.contents.tags import by_tag
from dolfinx_multimesh.files.elements import Elements
from dolfinx_multimesh.files.maps import Cells


@dataclass(frozen=True)
class GroupedMesh:
    """A conforming mesh in plain arrays, with no unused node and no repeated cell.

    Attributes:
        cells: The cells.
        facets: The vertices of the facets that are in a group, shape (facets, corners).
        cell_groups: The cells in each group, by its number.
        facet_groups: The rows of `facets` in each group, by its number.
        names: The name of each named group, by its dimension and number.
        notes: What was left out, and is worth a warning.
    """

    cells: Cells
    facets: Longs
    cell_groups: dict[int, Longs]
    facet_groups: dict[int, Longs]
    names: dict[tuple[int, int], str]
    notes: list[str]


def with_groups(raw: RawMesh, elements: Elements, *, slits: bool) -> GroupedMesh:
    """Check that the cells form a mesh, and find its groups."""
    cells, dim = elements.cells, elements.cells.dim
    check_conforming(cells, slits=slits)

    notes, names, facets = list(raw.notes), dict(raw.names), cells.facets()
    cell_groups = by_tag(*_members(raw.blocks, dim, cells.vertices, elements, notes))
    groups = by_tag(*_members(raw.blocks, dim - 1, facets, elements, notes))
    present = {dim: cell_groups, dim - 1: groups}
    if empty := [
        key for key in names if key[0] >= dim - 1 and key[1] not in present.get(key[0], ())
    ]:
        notes.append(
            f"the named groups {', '.join(repr(names.pop(key)) for key in empty)} have no elements "
            f"({raw.why_empty_groups or 'empty groups are left out'})"
        )
    spanned = _between(raw.node_sets, elements, facets, names, notes)
    first = 1 + max([0, *cell_groups, *groups, *(tag for _, tag in names)])
    for tag, (name, rows) in enumerate(spanned.items(), first):
        groups[tag], names[dim - 1, tag] = rows, name
    tagged = np.unique(np.concatenate([np.empty(0, np.int64), *groups.values()]))
    groups = {tag: np.searchsorted(tagged, rows) for tag, rows in groups.items()}
    return GroupedMesh(cells, facets[tagged], cell_groups, groups, names, notes)


def _between(
    node_sets: dict[str, Longs],
    elements: Elements,
    facets: Longs,
    names: dict[tuple[int, int], str],
    notes: list[str],
) -> dict[str, Longs]:
    """Return the boundary facets within each set of nodes, unless facets have its name already."""
    taken = {name for (dim, _), name in names.items() if dim == elements.cells.dim - 1}
    node_sets = {name: nodes for name, nodes in node_sets.items() if name not in taken}
    if not node_sets:
        return {}
    outer = np.flatnonzero(unshared(facets))
    places = {n: find_rows(_within(s, elements), facets[outer]) for n, s in node_sets.items()}
    found = {name: outer[np.unique(rows[rows >= 0])] for name, rows in places.items()}
    if lost := [n for n, rows in found.items() if not len(rows) and n not in names.values()]:
        notes.append(f"the node sets {lost} were left out, since they span no boundary facet")
    return {name: rows for name, rows in found.items() if len(rows)}


def _within(nodes: Longs, elements: Elements) -> Longs:
    """Return the facets of the file's own elements whose nodes are all among `nodes`, split."""
    member = np.zeros(len(elements.numbers), bool)
    member[nodes] = True
    flags = [(block, member[block.nodes]) for block in elements.blocks]
    only_vertices = not any(held[:, block.kind.num_vertices :].any() for block, held in flags)
    parts = []
    for block, held in flags:
        size = block.kind.num_vertices if only_vertices else block.kind.num_nodes
        shapes = basix.cell.subentity_types(block.kind.cell)[-2]
        for shape, closure in zip(shapes, block.kind.closures[-2], strict=True):
            kind = Kind.linear(shape)
            whole = held[:, [node for node in closure if node < size]].all(axis=1)
            facets = Block(kind, block.nodes[whole][:, closure[: kind.num_nodes]])
            parts.append(elements.entities(facets)[1])
    return np.concatenate(parts)


def _members(
    blocks: list[Block], dim: int, table: Array, elements: Elements, notes: list[str]
) -> tuple[Longs, Longs]:
    """Find the elements of dimension `dim` in `table`, and return those tagged, and tags."""
    of_cells = dim == elements.cells.dim
    node_parts, tag_parts = [table[:0]], [np.empty(0, dtype=np.int64)]
    for block in blocks:
        # Cells with no tags are known to be in the table.
        plain = of_cells and block.tags is None and not block.tags_only
        if block.kind.dim == dim and len(block.nodes) and not plain:
            parents, vertices = elements.entities(block)
            node_parts.append(vertices)
            tag_parts.append(block.numbers[parents])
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
