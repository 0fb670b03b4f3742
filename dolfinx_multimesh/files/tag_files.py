"""Groups from further files, which may number the nodes in their own way."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.common.rows import find_rows
from dolfinx_multimesh.files.contents.raw import RawMesh, checked
from dolfinx_multimesh.files.contents.tags import clashes
from dolfinx_multimesh.files.contents.text import load
from dolfinx_multimesh.files.elements import Elements
from dolfinx_multimesh.files.formats import read_contents
from dolfinx_multimesh.files.formats.dolfin import holds_only_markers, read_markers

# Two files mean one node if they agree within this part of the shortest edge at it.
_SAME = 1e-3


def with_tags(mesh: RawMesh, elements: Elements, path: Path) -> RawMesh:
    """Return `mesh`, whose cells are those of `elements`, with a file's groups."""
    data, cells = load(path), elements.cells
    dim, gdim = cells.dim, cells.points.shape[1]
    other = (
        read_markers(data, path, mesh) if holds_only_markers(data) else read_contents(data, path)
    )
    if any(block.kind.dim > dim and len(block.nodes) for block in other.blocks):
        raise ValueError("it has cells of a higher dimension than the mesh; swap the two files")
    blocks = [b.tagged() for b in other.blocks if b.kind.dim >= dim - 1]
    blocks = [block for block in blocks if len(block.nodes)]
    if not blocks and not other.node_sets:
        raise ValueError(
            "; ".join(["it has no groups of the mesh's cells or facets", *other.notes])
        )

    alike = other.points.shape[:1] == mesh.points.shape[:1] and np.array_equal(
        other.points[:, :gdim], mesh.points[:, :gdim]
    )
    # DOLFINx can write tags with no nodes, which then are those of the mesh.
    rows = np.arange(len(mesh.points))
    if len(other.points) and not alike:
        vertices = np.flatnonzero(elements.numbers >= 0)[cells.vertices]
        rows = _match(other.points, mesh.points, vertices, gdim)
    tables = {dim: cells.vertices, dim - 1: cells.facets()}
    blocks = [checked(block, len(rows)).corners() for block in blocks]
    blocks = [replace(block, nodes=rows[block.nodes]) for block in blocks]
    for block in blocks:
        if (block.nodes == -2).any():
            raise ValueError("its nodes are not the mesh's own, so the banks of a slit look alike")
        if alike:
            continue
        matched = (block.nodes >= 0).all(axis=1)
        parents, entities = elements.entities(block.select(matched))
        lost = np.unique(parents[find_rows(entities, tables[block.kind.dim]) < 0])
        if stray := len(lost) + (~matched).sum():
            raise ValueError(
                f"{stray} of its {block.kind.name} are not in the mesh: is it another's?"
            )

    notes = [*mesh.notes, *(f"in {path.name}, {note}" for note in other.notes)]
    for d in tables:
        if clashing := clashes(blocks, mesh.blocks, d):
            raise ValueError(
                f"its group {clashing[0]} of dimension {d} differs from the one of that number "
                "which the mesh already has; give each group its own number"
            )
    given = {(block.kind.dim, tag) for block in blocks for tag in np.unique(block.numbers)}
    names = mesh.names | {key: name for key, name in other.names.items() if key in given}
    node_sets = {name: rows[nodes][rows[nodes] >= 0] for name, nodes in other.node_sets.items()}
    if twice := sorted(node_sets.keys() & mesh.node_sets.keys()):
        raise ValueError(f"the mesh already has a set of nodes called {twice[0]!r}")
    return replace(
        mesh,
        blocks=mesh.blocks + blocks,
        names=names,
        notes=notes,
        node_sets=mesh.node_sets | node_sets,
    )


def _match(theirs: Array, ours: Array, cells: Longs, dim: int) -> Longs:
    """Return for each of their nodes the one of `cells` at its place: -1 for none, -2 for two."""
    width = min(theirs.shape[1], ours.shape[1])
    if width < dim:
        raise ValueError(f"its nodes do not have {dim} coordinates")
    theirs, ours = np.nan_to_num(theirs[:, :width].astype(float)), ours[:, :width].astype(float)
    shortest = np.full(len(ours), np.inf)
    for shift in range(1, cells.shape[1] // 2 + 1):
        edges = ours[cells] - ours[np.roll(cells, shift, axis=1)]
        np.minimum.at(shortest, cells, np.linalg.norm(edges, axis=2))
    used = np.unique(cells)
    distances, nearest = KDTree(ours[used]).query(theirs, k=2)
    rows = used[nearest[:, 0].clip(max=len(used) - 1)]
    near = (distances <= _SAME * shortest[rows, None]).sum(axis=1)
    return np.choose(near, [-1, rows, -2])
