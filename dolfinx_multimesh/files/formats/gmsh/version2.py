"""Nodes and elements in Gmsh's format 2.2."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block
from dolfinx_multimesh.files.formats.gmsh.sections import Section, element_kind


def read_nodes(section: Section) -> tuple[Longs, Floats]:
    """Return the nodes' numbers, shape (n,), and coordinates, shape (n, 3)."""
    count = section.count("nodes")
    if section.encoding.binary:
        records = section.take("i4,(3,)f8", count)
        numbers, points = records["f0"], records["f1"]
    else:
        records = section.take("f8", 4 * count).reshape(count, 4)
        numbers, points = records[:, 0], records[:, 1:]
    section.finish()
    return scan.as_integers(numbers, section.name), points.astype(np.float64)


def read_elements(section: Section) -> list[Block]:
    """Return the elements, with the file's own node numbers."""
    count = section.count("elements")
    blocks = _binary_elements(section) if section.encoding.binary else _ascii_elements(section)
    found = sum(len(block.nodes) for block in blocks)
    if found != count:
        raise ValueError(f"$Elements is cut off or damaged: it claims {count} and holds {found}")
    return blocks


def _ascii_elements(section: Section) -> list[Block]:
    """Read lines of: number, type, count of tags, tags, nodes."""
    widths = scan.words_per_line(section.body)[1:]
    values = section.ints(int(widths.sum()))
    section.finish()
    ends = np.cumsum(widths)
    starts = ends - widths
    if (widths < 4).any():
        raise ValueError(f"the line of element {values[starts[widths < 4][0]]} is incomplete")
    codes = values[starts + 1]
    blocks = []
    for code in np.unique(codes):
        kind = element_kind(code)
        start, end = starts[codes == code], ends[codes == code]
        num_tags = values[start + 2]
        wrong = (end - start != 3 + num_tags + kind.num_nodes) | (num_tags < 0)
        if wrong.any():
            raise ValueError(f"element {values[start[wrong][0]]} has the wrong number of nodes")
        nodes = values[end[:, None] + np.arange(-kind.num_nodes, 0)]
        blocks.append(_block(kind, nodes, values[start + 3] * (num_tags > 0)))
    return blocks


def _binary_elements(section: Section) -> list[Block]:
    """Read batches of: type, count of elements, count of tags, then number, tags, nodes of each."""
    values = section.remaining_ints()
    blocks = []
    while len(values) >= 3:
        kind = element_kind(values[0])
        count = scan.check_count(values[1], "elements")
        num_tags = scan.check_count(values[2], "tags")
        width = 1 + num_tags + kind.num_nodes
        # Gmsh makes a batch of every single element, so equal batches are taken together.
        batches = scan.leading_records(values, 3 + count * width, header=3)
        rows = batches[:, 3:].reshape(-1, width)
        blocks.append(_block(kind, rows[:, 1 + num_tags :], rows[:, 1] * (num_tags > 0)))
        values = values[batches.size :]
    return blocks


def _block(kind: Kind, nodes: Longs, physical: Longs) -> Block:
    return Block(kind, nodes, np.where(physical == 0, UNTAGGED, np.abs(physical)))
