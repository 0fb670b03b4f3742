"""Entities, nodes and elements in Gmsh's format 4.1."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.files.gmsh_sections import Section, element_kind
from dolfinx_multimesh.files.raw import Block

# The physical groups of each geometrical entity, by its dimension and number.
EntityGroups = dict[tuple[int, int], list[int]]


def read_entities(sections: list[Section]) -> EntityGroups:
    """Read `$Entities` and `$PartitionedEntities`."""
    groups = {}
    for section in sections:
        partitioned = section.name == "$PartitionedEntities"
        if partitioned:
            section.count("partitions")
            section.ints(2 * section.count("ghost entities"))
        for dim, count in enumerate([section.count("entities") for _ in range(4)]):
            for _ in range(count):
                number, parent_dim = int(section.ints(1)[0]), dim
                if partitioned:
                    parent_dim = section.ints(2)[0]
                    section.ints(section.count("partitions"))
                section.take("f8", 6 if dim else 3)
                # A sign gives the entity's orientation within the group.
                physical = np.abs(section.ints(section.count("physical groups")))
                if dim:
                    section.ints(section.count("bounding entities"))
                # The cut between two partitions is not part of its parent's groups.
                if parent_dim == dim:
                    groups[dim, number] = physical[physical != 0].tolist()
        section.finish()
    return groups


def read_nodes(section: Section) -> list[tuple[Longs, Floats]]:
    """Return the nodes' numbers, shape (n,), and coordinates, shape (n, 3), of each entity."""
    parts = []
    for _ in range(_read_header(section, "nodes")):
        dim, _, parametric = section.ints(3).tolist()
        if not 0 <= dim <= 3:
            raise ValueError(f"$Nodes is damaged: it has an entity of dimension {dim}")
        count = section.count("nodes")
        numbers = section.sizes(count)
        width = 3 + dim if parametric else 3
        points = section.take("f8", count * width).reshape(count, width)
        parts.append((numbers, points[:, :3].astype(np.float64)))
    section.finish()
    return parts


def read_elements(section: Section, groups: EntityGroups) -> list[Block]:
    """Return the elements, with the file's own node numbers."""
    blocks = []
    for _ in range(_read_header(section, "elements")):
        dim, entity, code = section.ints(3).tolist()
        kind = element_kind(code)
        count = section.count("elements")
        width = 1 + kind.num_nodes
        nodes = section.sizes(count * width).reshape(count, width)[:, 1:]
        tags = [np.broadcast_to(np.int64(tag), count) for tag in groups.get((dim, entity), [])]
        blocks += [Block(kind, nodes, each) for each in tags] or [Block(kind, nodes)]
    section.finish()
    return blocks


def _read_header(section: Section, what: str) -> int:
    """Check the total that a section claims, and return its number of entities."""
    entities = section.count("entities")
    section.count(what)
    section.sizes(2)
    return entities
