"""From elements of any kinds and orders to cells of one kind and degree, on the same domain."""

from dataclasses import replace
from typing import NamedTuple

import basix
import numpy as np
from basix import CellType

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.common.cells import basis, check_untangled, lagrange, nodes_of, place, split
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind
from dolfinx_multimesh.files.contents.raw import Block
from dolfinx_multimesh.files.maps import ROUND_OFF, TOUCH, Cells

# A cell's map of order q has this many times q as its total degree. A pyramid's has on its faces.
_FACTORS = {
    CellType.quadrilateral: 2,
    CellType.prism: 2,
    CellType.pyramid: 2,
    CellType.hexahedron: 3,
}
# Bounds on how far a node of a straight cell may be from its place, in parts of the shortest edge.
# Meshers place nodes by iteration, and a file of few digits can be meant exactly.
_STRAIGHT = (1e-8, 1e-3)
# Coordinates are taken to have at least the digits of C's %g.
_DIGITS = 6
# A straight simplex with less than this part of the volume of another in its cell is at a flat
# corner, or near enough to one to spoil the conditioning.
_SLIVER = 1e-3


class _Part(NamedTuple):
    """Cells by their vertices, shape (n, corners), and their maps' nodes, shape (n, k, gdim)."""

    kind: CellType
    degree: int
    vertices: Longs
    x: Floats


def unify(points: Floats, blocks: list[Block]) -> tuple[Cells, Longs]:
    """Give all cells one kind and degree, and refuse tangled ones.

    Args:
        points: Coordinates, shape (nodes, gdim).
        blocks: Distinct cells, with their nodes in Basix's order.

    Returns:
        The cells, and the rising rows of `points` that their first nodes, the vertices, are.
    """
    kind = blocks[0].kind
    if len(blocks) == 1 and kind.num_nodes == kind.dim + 1:
        return _numbered(points, [_Part(kind.cell, 1, blocks[0].nodes, points[:0])])
    parts = [_as_lagrange(block, points) for block in blocks]
    rounding = _rounding(points[np.unique(np.concatenate([b.nodes.ravel() for b in blocks]))])
    if all(_is_straight(part, rounding) for part in parts):
        parts = [part._replace(degree=1, x=points[part.vertices]) for part in parts]
    for part in parts:
        _check_corners(part)
        check_untangled(part.kind, part.degree, part.x)
    kinds = {part.kind for part in parts}
    if len(kinds) > 1 or kinds & {CellType.prism, CellType.pyramid}:
        flat = all(part.degree == 1 and _is_polytope(part, rounding) for part in parts)
        parts = [_split(p, 1 if flat else p.degree * _FACTORS.get(p.kind, 1)) for p in parts]
    return _numbered(points, parts)


def _combined(weights: Floats, x: Floats) -> Floats:
    """Apply weights, shape (m, k), to each cell's nodes without losing digits far from zero."""
    return x[:, :1] + weights @ (x - x[:, :1])


def _as_lagrange(block: Block, points: Floats) -> _Part:
    """Supply the nodes that a cell lacks, from its own map."""
    cell, degree, size = block.kind.cell, block.kind.degree, block.kind.num_nodes
    x, reference = points[block.nodes], nodes_of(cell, degree)
    if size < len(reference):
        # The centre of a d-cube is 2^(1 - d) times its edges' nodes, less a quarter of its corners.
        weights = np.eye(len(reference), size)
        for dim in range(2, block.kind.dim + 1):
            for *around, centre in block.kind.closures[dim]:
                if len(around) == 3**dim - 1:
                    given = np.array([node for node in around if node < size])
                    corner = given < block.kind.num_vertices
                    weights[centre, given] = np.where(corner, -1 / 4, 2.0 ** (1 - dim))
        x = _combined(weights, x)
    elif size > len(reference):
        # The seventh node of a triangle adds a cubic bubble, which is zero at the other nodes.
        weights = np.pad(basis(cell, 2, nodes_of(cell, 3))[0], [(0, 0), (0, 1)])
        weights[-1] = np.eye(size)[-1]
        x, degree = _combined(weights, x), 3
    return _Part(cell, degree, block.nodes[:, : block.kind.num_vertices], x)


def _rounding(points: Floats) -> float:
    """Return a unit in the last place of the largest coordinate, as the file stores it."""
    values = np.abs(points[points != 0])
    largest = values.max(initial=0)
    unit = largest * (
        np.spacing(np.float32(1)) if (values.astype("f4") == values).all() else ROUND_OFF
    )
    decades = 10 ** np.floor(np.log10(values) + 1)
    for digits in range(_DIGITS, 14):
        scaled = values / decades * 10**digits
        if (np.abs(scaled - np.rint(scaled)) <= ROUND_OFF * scaled).all():
            return float(max(unit, decades.max(initial=0) / 10**digits))
    return float(unit)


def _shortest_edges(part: _Part) -> Floats:
    starts, ends = np.transpose(basix.topology(part.kind)[1])
    return np.linalg.norm(part.x[:, starts] - part.x[:, ends], axis=2).min(axis=1)


def _slack(part: _Part, rounding: float) -> Floats:
    """Return for each cell the distance that the file does not resolve."""
    shortest = _shortest_edges(part)
    return np.clip(2 * rounding, _STRAIGHT[0] * shortest, _STRAIGHT[1] * shortest)


def _is_straight(part: _Part, rounding: float) -> bool:
    """Return whether the maps are those of the vertices alone."""
    if part.degree == 1:
        return True
    lattices = [nodes_of(part.kind, part.degree)]
    if part.degree > 2 and part.kind != CellType.pyramid:
        # DOLFINx writes a function's own nodes to VTK, which by default are these.
        warped = basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, part.kind, part.degree, warped)
        lattices.append(np.asarray(element.points))
    corners, slack = part.x[:, : part.vertices.shape[1]], _slack(part, rounding)[:, None, None]
    straight = (_combined(basis(part.kind, 1, lattice)[0], corners) for lattice in lattices)
    return any((np.abs(x - part.x) <= slack).all() for x in straight)


def _check_corners(part: _Part) -> None:
    collapsed = (np.diff(np.sort(part.vertices), axis=1) == 0).any(axis=1)
    if collapsed.any() and part.kind in _FACTORS:
        raise ValueError(
            f"it has {collapsed.sum()} collapsed {Kind.linear(part.kind).name}, which list a node "
            f"twice, the first at {place(part.x[collapsed.argmax()].mean(axis=0))}; save them as "
            "the triangles, prisms, pyramids or tetrahedra that they are"
        )


def _is_polytope(part: _Part, rounding: float) -> bool:
    """Return whether straight simplices fill these cells of order 1: their faces are plane."""
    if part.kind not in _FACTORS:
        return True
    x = np.pad(part.x, [(0, 0), (0, 0), (0, 3 - part.x.shape[2])])
    faces = np.array([face for face in basix.topology(part.kind)[2] if len(face) == 4])
    a, b, c, d = (x[:, corner] for corner in faces.T)
    normals = np.cross(d - a, c - b)
    warps = np.abs(((b - a) * normals).sum(axis=2)) / np.linalg.norm(normals, axis=2)
    if not (warps <= _slack(part, rounding)[:, None]).all():
        return False
    parents, corners = split(part.kind, part.vertices)
    edges = x[parents[:, None], corners[:, 1:]] - x[parents[:, None], corners[:, :1]]
    if edges.shape[1] == 2:
        volumes = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    else:
        volumes = np.abs(np.linalg.det(edges))
    return bool((volumes > _SLIVER * np.bincount(parents, volumes)[parents]).all())


def _split(part: _Part, degree: int) -> _Part:
    """Split cells into simplices of their orientation, with their maps interpolated at `degree`."""
    if part.kind not in _FACTORS:
        return part
    parents, corners = split(part.kind, part.vertices)
    scan.check_count(len(parents), "elements once they are split into simplices")
    simplex = CellType.triangle if corners.shape[1] == 3 else CellType.tetrahedron
    barycentric = basis(simplex, 1, nodes_of(simplex, degree))[0]
    x = np.empty((len(parents), len(barycentric), part.x.shape[2]))
    patterns = corners @ 8 ** np.arange(corners.shape[1])
    for pattern in np.unique(patterns):
        rows = np.flatnonzero(patterns == pattern)
        reference = nodes_of(part.kind, 1)
        if np.linalg.det(np.diff(reference[corners[rows[0]]], axis=0)) < 0:
            corners[rows, :2] = corners[rows, 1::-1]
        weights = basis(part.kind, part.degree, barycentric @ reference[corners[rows[0]]])[0]
        x[rows] = _combined(weights, part.x[parents[rows]])
    if part.kind == CellType.pyramid:
        check_untangled(simplex, degree, x)
    return _Part(simplex, degree, part.vertices[parents[:, None], corners], x)


def _numbered(points: Floats, parts: list[_Part]) -> tuple[Cells, Longs]:
    """Raise parts of one kind to one degree, and give neighbours the same nodes where they meet."""
    kind, degree = parts[0].kind, max(part.degree for part in parts)
    vertices = np.concatenate([part.vertices for part in parts])
    used = np.zeros(len(points), bool)
    used[vertices] = True
    rows, vertices = np.flatnonzero(used), (np.cumsum(used) - 1)[vertices]
    cells = Cells(kind, degree, points[rows], vertices)
    if degree == 1:
        return cells, rows
    if not lagrange(kind, degree).dof_transformations_are_permutations:
        raise ValueError(
            f"its cells need {Kind.linear(kind).name} with a geometry of degree {degree}, which "
            "round-off keeps DOLFINx from building; mesh it with a lower order"
        )
    reference, corners = nodes_of(kind, degree), vertices.shape[1]
    raised = [
        p.x if p.degree == degree else _combined(basis(kind, p.degree, reference)[0], p.x)
        for p in parts
    ]
    x = np.concatenate(raised)[:, corners:]
    # A node is a mean of vertices, with the same weights in all its cells. Random 64-bit labels of
    # the vertices make that one key. Two nodes with one key would fail the check below.
    weights = np.rint(basis(kind, 1, reference[corners:])[0] * degree**cells.dim).astype(np.uint64)
    weights //= np.gcd.reduce(weights, axis=1, keepdims=True)
    labels = np.random.default_rng(0).integers(2**64, size=len(rows), dtype=np.uint64)
    _, first, numbers = np.unique(labels[vertices] @ weights.T, True, True)
    numbers, further = numbers.reshape(x.shape[:2]), x.reshape(-1, x.shape[2])[first]
    slack = TOUCH * np.concatenate([_shortest_edges(part) for part in parts])
    slack += degree**cells.dim * ROUND_OFF * np.abs(x).max(axis=(1, 2))
    apart = np.linalg.norm(further[numbers] - x, axis=2) > slack[:, None]
    if apart.any():
        raise ValueError(
            f"it is not conforming: cells share the vertices of an edge or a face, but curve it "
            f"differently, at {place(x[apart][0])}. Mesh it as one, with one order throughout and "
            "at least three edges round each hole"
        )
    nodes = np.column_stack([vertices, len(rows) + numbers])
    return replace(cells, points=np.concatenate([cells.points, further]), nodes=nodes), rows
