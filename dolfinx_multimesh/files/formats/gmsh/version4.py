"""Entities, nodes and elements in Gmsh's format 4.1."""

from dataclasses import dataclass, field

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.files.contents.raw import Block
from dolfinx_multimesh.files.formats.gmsh.sections import Section, element_kind


@dataclass(frozen=True)
class Entities:
    """What is known of each geometrical entity, by its dimension and number.

    Attributes:
        groups: Its physical groups.
        partition: The partition that it lies in, unless it is between several.
    """

    groups: dict[tuple[int, int], list[int]] = field(default_factory=dict)
    partition: dict[tuple[int, int], int] = field(default_factory=dict)


def read_entities(sections: list[Section]) -> Entities:
    """Read `$Entities` and `$PartitionedEntities`."""
    entities = Entities()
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
                    owners = section.ints(section.count("partitions")).tolist()
                    if len(owners) == 1:
                        entities.partition[dim, number] = owners[0]
                section.take("f8", 6 if dim else 3)
                # A sign gives the entity's orientation within the group.
                physical = np.abs(section.ints(section.count("physical groups")))
                if dim:
                    section.ints(section.count("bounding entities"))
                # The cut between two partitions is not part of its parent's groups.
                if parent_dim == dim:
                    entities.groups[dim, number] = physical[physical != 0].tolist()
        section.finish()
    return entities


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


def read_elements(section: Section, entities: Entities) -> list[Block]:
    """Return the elements, with the file's own node numbers."""
    blocks, groups, filled = [], entities.groups, set()
    for _ in range(_read_header(section, "elements")):
        dim, entity, code = section.ints(3).tolist()
        kind = element_kind(code)
        count = section.count("elements")
        width = 1 + kind.num_nodes
        nodes = section.sizes(count * width).reshape(count, width)[:, 1:]
        tags = [np.broadcast_to(np.int64(tag), count) for tag in groups.get((dim, entity), [])]
        blocks += [Block(kind, nodes, each) for each in tags] or [Block(kind, nodes)]
        filled.add(entities.partition.get((dim, entity)))
    section.finish()
    if len(filled - {None}) == 1 < len(partitions := set(entities.partition.values())):
        raise ValueError(
            f"it holds one of {len(partitions)} partitions; save the whole mesh, with "
            "Mesh.PartitionSplitMeshFiles = 0"
        )
    return blocks


def _read_header(section: Section, what: str) -> int:
    """Check the total that a section claims, and return its number of entities."""
    entities = section.count("entities")
    section.count(what)
    section.sizes(2)
    return entities
