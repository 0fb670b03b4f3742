"""Which of a file's elements are the cells of its mesh."""

from dataclasses import dataclass

import basix
import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats, Longs
from dolfinx_multimesh.common.cells import place, split
from dolfinx_multimesh.common.rows import number_rows
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind
from dolfinx_multimesh.files.contents.raw import Block, RawMesh, checked
from dolfinx_multimesh.files.geometry import unify
from dolfinx_multimesh.files.maps import ROUND_OFF, Cells

# How far z may vary in a plane mesh, relative to the mesh's width.
_FLAT = 1e-9


@dataclass(frozen=True)
class Elements:
    """The cells of a mesh, and what they are in its file.

    Attributes:
        cells: The cells, with no unused node.
        blocks: The distinct elements that they came from, with their nodes in Basix's order.
        numbers: For each of the file's nodes, which vertex of `cells` it is, or -1.
    """

    cells: Cells
    blocks: list[Block]
    numbers: Longs

    def entities(self, block: Block) -> tuple[Longs, Longs]:
        """Turn a file's elements into cells or facets, split as the cells were.

        Returns:
            The element of each entity, and its vertices, which are -1 where the mesh has none such.
        """
        cells, kind = self.cells, block.kind
        width = (cells.vertices if kind.dim == cells.dim else cells.local_facets).shape[1]
        vertices = self.numbers[checked(block, len(self.numbers)).corners().nodes]
        if kind.num_vertices == width:
            return np.arange(len(vertices)), vertices
        if width > kind.dim + 1:
            return np.arange(len(vertices)), np.full((len(vertices), width), -1)
        parents, corners = split(kind.cell, vertices)
        return parents, vertices[parents[:, None], corners]


def elements_of(raw: RawMesh) -> Elements:
    """Find the distinct elements of the highest dimension, and make cells of one kind of them."""
    scan.check_count(len(raw.points), "nodes")
    defining = [block for block in raw.blocks if len(block.nodes) and not block.tags_only]
    scan.check_count(sum(len(block.nodes) for block in defining), "elements")
    if not defining and any(len(block.nodes) for block in raw.blocks):
        raise ValueError(
            "it has no <Grid> with a <Geometry>, only tags; give it as tags of its mesh"
        )
    dim = _dimension(defining, raw.why_no_cells)
    by_kind: dict[Kind, list[Longs]] = {}
    for block in (checked(b, len(raw.points)) for b in defining if b.kind.dim == dim):
        by_kind.setdefault(block.kind, []).append(block.nodes)
    blocks = [_distinct(kind, np.concatenate(parts)) for kind, parts in by_kind.items()]
    used = np.zeros(len(raw.points), bool)
    for block in blocks:
        used[block.nodes] = True
    points = _coordinates(raw.points, used, dim)
    cells, rows = unify(points, blocks)
    _note_split_edges(points, blocks, raw.notes)
    numbers = np.full(len(points), -1)
    numbers[rows] = np.arange(len(rows))
    return Elements(cells, blocks, numbers)


def _dimension(blocks: list[Block], why_none: str) -> int:
    dim = max((block.kind.dim for block in blocks), default=0)
    if dim < 2:
        held = " and ".join(sorted({block.kind.name for block in blocks})) or "nodes"
        raise ValueError(
            f"it has only {held}, and no triangles or tetrahedra, nor other cells in 2D or 3D; "
            f"{why_none or 'mesh the area or the volume, and save its cells'} "
            "(a file of facets is given as tags, beside its mesh)"
        )
    return dim


def _distinct(kind: Kind, nodes: Longs) -> Block:
    """Drop repeated elements. Those with the same corners and other further nodes stay."""
    key = nodes[:, : kind.num_vertices]
    if kind.degree > 1:
        key = np.column_stack([key, -1 - nodes.sum(axis=1)])
    return Block(kind, nodes[np.sort(number_rows(key).first)])


def _coordinates(points: Array, used: Array, dim: int) -> Floats:
    """Check the coordinates of the nodes that are `used`, and drop a plane mesh's constant z."""
    if points.ndim != 2 or not dim <= points.shape[1] <= 3:
        raise ValueError(f"its nodes do not have the coordinates that {dim}D cells need")
    points = np.asarray(points, dtype=np.float64)
    x = points[used]
    if not np.isfinite(x).all():
        raise ValueError("a node has a coordinate that is not finite")
    if points.shape[1] > dim:
        z = x[:, 2]
        if np.ptp(z) <= _FLAT * np.ptp(x, axis=0).max() + ROUND_OFF * np.abs(z).max():
            return np.ascontiguousarray(points[:, :2])
    return points


def _note_split_edges(points: Floats, blocks: list[Block], notes: list[str]) -> None:
    """Note duplicated nodes within an edge whose ends are shared. DOLFINx has one edge there."""
    parts = [
        (
            b.nodes[:, basix.topology(b.kind.cell)[1]],
            b.nodes[:, [e[2:] for e in b.kind.closures[1]]],
        )
        for b in blocks
        if b.kind.degree > 1
    ]
    if not parts:
        return
    _, first, numbers = number_rows(np.concatenate([ends.reshape(-1, 2) for ends, _ in parts]))
    inner = np.concatenate([nodes.min(axis=2).ravel() for _, nodes in parts])
    if len(twice := inner[inner != inner[first[numbers]]]):
        notes.append(
            f"duplicated nodes within edges were joined, the first at {place(points[twice[0]])}; "
            "a slit stays open only where it has duplicated vertices"
        )
