"""What a format's reader returns: a mesh file's contents, not yet checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind

UNTAGGED = np.iinfo(np.int64).min

GMSH_CONVERTS = "convert it with gmsh FILE -save -format msh41 -o new.msh"
PARAVIEW_JOINS = (
    "join them with ParaView's filters Merge Blocks and Clean to Grid, and save one .vtu"
)
FIRST_STEP = "the mesh changes with time, and that of the first step was read"


@dataclass(frozen=True)
class Block:
    """Elements of one kind. An element that is in several groups occurs once for each.

    Attributes:
        kind: The kind of the elements.
        nodes: Rows of `RawMesh.points` in the order that `kind` has, shape (n, kind.num_nodes).
        tags: The group of each element or `UNTAGGED`, shape (n,). None if none has a group.
        tags_only: Whether the block only tags elements that other blocks define.
    """

    kind: Kind
    nodes: Array
    tags: Longs | None = None
    tags_only: bool = False

    def select(self, rows: Array) -> "Block":
        """Return some of the elements, by position or by flags, as a block that only tags them."""
        return Block(self.kind, self.nodes[rows], self.numbers[rows], tags_only=True)

    @property
    def numbers(self) -> Longs:
        """The tags, also if no element has a group."""
        return np.full(len(self.nodes), UNTAGGED) if self.tags is None else self.tags

    def tagged(self) -> "Block":
        """Return the elements that have a group."""
        return self.select(self.numbers != UNTAGGED)

    def corners(self) -> "Block":
        """Return the elements with only their vertices, in Basix's order."""
        linear = Kind.linear(self.kind.cell)
        if self.kind == linear:
            return self
        return replace(
            self, kind=linear, nodes=self.nodes[:, self.kind.columns[: linear.num_nodes]]
        )

    def side(self, corners: str) -> "Block":
        """Return one edge or face of each element, given by the digits of its corners in turn."""
        kind = Kind.from_size(min(len(corners) - 1, 2), len(corners))
        return Block(kind, self.nodes[:, [int(digit) for digit in corners]], tags_only=True)


@dataclass(frozen=True)
class RawMesh:
    """The contents of a mesh file.

    Attributes:
        points: Coordinates, shape (nodes, 2 or 3).
        blocks: The elements, of any dimension.
        names: The name of each named group, by its dimension and number.
        notes: What was left out, and is worth a warning.
        node_sets: Rows of `points` by name. Each stands for the boundary facets between its nodes.
        from_dolfin: Whether the first block has the cells as legacy DOLFIN numbers them.
        why_no_cells: What the format's program does that leaves a file without cells, if known.
        why_empty_groups: Likewise for named groups without elements.
    """

    points: Array
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    node_sets: dict[str, Longs] = field(default_factory=dict)
    from_dolfin: bool = False
    why_no_cells: str = ""
    why_empty_groups: str = ""

    def add_group(self, tag: int, name: str, members: list[Block]) -> None:
        """Put elements that other blocks define into a named group, or note that there are none."""
        members = [block for block in members if len(block.nodes)]
        if not members:
            self.notes.append(f"the group {name!r} has no elements")
        for block in members:
            self.names[block.kind.dim, tag] = name
            self.blocks.append(replace(block, tags=np.full(len(block.nodes), tag), tags_only=True))


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Make an error say which further file it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def checked(block: Block, num_points: int) -> Block:
    """Return a block with its nodes in Basix's order, if they are rows of that many points."""
    nodes = scan.as_integers(block.nodes, "an element")
    if nodes.shape[1:] != (block.kind.num_nodes,):
        raise ValueError(f"its {block.kind.name} have the wrong number of nodes")
    missing = nodes[(nodes < 0) | (nodes >= num_points)]
    if len(missing):
        raise ValueError(f"an element uses node {missing[0]}, which is not defined")
    kind = replace(block.kind, columns=tuple(range(block.kind.num_nodes)))
    nodes = nodes if kind == block.kind else nodes[:, block.kind.columns]
    return replace(block, kind=kind, nodes=nodes)


def number_by_row(blocks: list[Block], numbers: Longs) -> list[Block]:
    """Replace node numbers, which may have gaps and any order, by positions in `numbers`."""
    order = np.argsort(numbers)
    ascending = numbers[order]
    repeated = ascending[1:][np.diff(ascending) == 0]
    if len(repeated):
        raise ValueError(f"it defines node {repeated[0]} twice")
    result = []
    for block in blocks:
        places = np.searchsorted(ascending, block.nodes).clip(max=len(numbers) - 1)
        missing = block.nodes[ascending[places] != block.nodes]
        if len(missing):
            raise ValueError(f"an element uses node {missing[0]}, which is not defined")
        result.append(replace(block, nodes=order[places]))
    return result
