"""What a format's reader returns: a mesh file's contents, not yet checked."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats, Longs

MAX_COUNT = 5_000_000
"""The most nodes, and the most elements, that a file may hold."""

MAX_BYTES = 2**30
"""The size of the largest file that is read."""

MAX_VALUES = 5 * MAX_COUNT
"""The most values in one array. A tetrahedron in a list of mixed elements takes five."""

UNTAGGED = np.iinfo(np.int64).min

GMSH_CONVERTS = "convert it with gmsh FILE -save -format msh41 -o new.msh"

# Dimension, number of vertices and plural of each shape, under meshio's name for it.
_SHAPES = {
    "vertex": (0, 1, "points"),
    "line": (1, 2, "lines"),
    "triangle": (2, 3, "triangles"),
    "quad": (2, 4, "quadrilaterals"),
    "tetra": (3, 4, "tetrahedra"),
    "hexahedron": (3, 8, "hexahedra"),
    "wedge": (3, 6, "prisms"),
    "pyramid": (3, 5, "pyramids"),
}
_BY_SIZE = [
    {1: "vertex"},
    dict.fromkeys((2, 3, 4), "line"),
    dict.fromkeys((3, 6, 7), "triangle") | dict.fromkeys((4, 8, 9), "quad"),
    dict.fromkeys((4, 10), "tetra")
    | dict.fromkeys((5, 13), "pyramid")
    | dict.fromkeys((6, 15, 18), "wedge")
    | dict.fromkeys((8, 20, 27), "hexahedron"),
]


@dataclass(frozen=True)
class Kind:
    """A kind of element, with its `name` in the plural as a message would give it."""

    name: str
    dim: int
    num_nodes: int

    @classmethod
    def from_meshio(cls, name: str) -> "Kind":
        """Look up a name such as `tetra` or `triangle6`."""
        shape = name.rstrip("0123456789")
        if shape not in _SHAPES:
            raise unsupported(f"cells of type {name}")
        dim, vertices, plural = _SHAPES[shape]
        nodes = int(name[len(shape) :] or vertices)
        return cls(plural if nodes == vertices else f"curved ({nodes}-node) {plural}", dim, nodes)

    @classmethod
    def from_size(cls, dim: int, num_nodes: int) -> "Kind":
        """Look up a kind by its dimension and its number of nodes."""
        shape = _BY_SIZE[dim].get(num_nodes)
        if shape is None:
            raise unsupported(f"{dim}D elements of {num_nodes} nodes")
        return cls.from_meshio(f"{shape}{num_nodes}")

    @property
    def is_simplex(self) -> bool:
        """Whether it is a straight point, line, triangle or tetrahedron."""
        return self.num_nodes == self.dim + 1


@dataclass(frozen=True)
class Block:
    """Elements of one kind. An element that is in several groups occurs once for each.

    Attributes:
        kind: The kind of the elements.
        nodes: Rows of `RawMesh.points`, shape (n, kind.num_nodes).
        tags: The group of each element or `UNTAGGED`, shape (n,). None if none has a group.
        tags_only: Whether the block only tags elements that other blocks define.
    """

    kind: Kind
    nodes: Array
    tags: Longs | None = None
    tags_only: bool = False

    @classmethod
    def group(cls, kind: Kind, nodes: Array, tag: int) -> "Block":
        """Put elements that other blocks define into one group."""
        return cls(kind, nodes, np.full(len(nodes), tag), tags_only=True)

    @property
    def numbers(self) -> Longs:
        """The tags, also if no element has a group."""
        return np.full(len(self.nodes), UNTAGGED) if self.tags is None else self.tags

    def tagged(self) -> "Block":
        """Return the elements that have a group, as a block that only tags them."""
        chosen = self.numbers != UNTAGGED
        return Block(self.kind, self.nodes[chosen], self.numbers[chosen], tags_only=True)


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


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Make an error say which further file it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def unsupported(cells: str) -> ValueError:
    """Make the error for a mesh that has `cells`."""
    return ValueError(
        f"it has {cells}, but only straight first-order triangles and tetrahedra are supported; "
        "mesh the domain with those"
    )


def check_count(count: int, what: str, limit: int = MAX_COUNT) -> int:
    """Return a count that a file claims, if it is within the size limit."""
    if count < 0:
        raise ValueError(f"it claims a negative number of {what}")
    if count > limit:
        raise ValueError(f"it claims {count:,} {what}, and the limit is {limit:,}")
    return int(count)


def parse_numbers(text: bytes, where: str) -> Floats:
    """Read the numbers, separated by white space, of the part of a file called `where`."""
    if not text or text.isspace():
        return np.empty(0)
    try:
        # Older versions of NumPy only warn when they stop at a word.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        word = re.search(
            rb"(?<!\S)(?![-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?(?!\S))\S{1,30}", text
        )
        shown = repr(word[0].decode(errors="replace")) if word else "text"
        raise ValueError(f"{where} has {shown} where a number should be") from None


def as_integers(values: Array, where: str) -> Longs:
    """Convert numbers that must be whole, from the part of a file called `where`."""
    if values.dtype.kind == "f":
        whole = (np.abs(values) <= 2.0**53) & (values == np.rint(values))
        if not whole.all():
            raise ValueError(f"{where} has {values[~whole][0]:g} where an integer should be")
    return values.astype(np.int64, copy=False)


def checked_nodes(block: Block, num_points: int) -> Longs:
    """Return the nodes of a block, if they are rows of that many points."""
    nodes = as_integers(block.nodes, "an element")
    if nodes.shape[1:] != (block.kind.num_nodes,):
        raise ValueError(f"its {block.kind.name} have the wrong number of nodes")
    missing = nodes[(nodes < 0) | (nodes >= num_points)]
    if len(missing):
        raise ValueError(f"an element uses node {missing[0]}, which is not defined")
    return nodes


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


def leading_records(values: Array, width: int, header: int) -> Array:
    """Take records from the start of `values` for as long as they have the same header.

    Args:
        values: Records of varying width, end to end.
        width: The width of the first record.
        header: How many entries at a record's start decide its width.

    Returns:
        The records, shape (n, width) with n >= 1.
    """
    records = values[: len(values) // width * width].reshape(-1, width)
    if not len(records):
        raise ValueError("its list of elements is cut off")
    # A growing window keeps the cost in proportion to the run, however short that is.
    window = 16
    while True:
        differs = (records[:window, :header] != records[0, :header]).any(axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if window >= len(records):
            return records
        window *= 4
