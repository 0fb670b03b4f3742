"""Tags, the numbers of groups: which cell data holds them, and whether two sets of them agree."""

from dataclasses import replace

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.common.rows import number_rows
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block

# In order of preference: the names that meshio's readers and the usual conversion scripts give.
_CUSTOMARY = (
    "gmsh:physical",
    "name_to_read",
    "cell_tags",
    "CellEntityIds",
    "medit:ref",
    "netgen:index",
    "nastran:ref",
    "su2:tag",
    "tetgen:ref",
    "ugrid:ref",
    "avsucd:material",
)
_NEVER = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")
# Legacy DOLFIN gives the largest unsigned integer to an entity with no marker.
_UNSET = 2**63


def with_cell_data(blocks: list[Block], arrays: dict[str, Array], notes: list[str]) -> list[Block]:
    """Tag by the array with a customary name, or else the only one of integers or whole numbers.

    Args:
        blocks: All elements, in the order of the cell data.
        arrays: Scalar cell data by name, each of shape (elements,).
        notes: Gets a line if an array that could hold groups is left out.

    Returns:
        The blocks with their tags, or none if no array is chosen.
    """
    arrays = {name: values for name, values in arrays.items() if name not in _NEVER}
    integer = [name for name, values in arrays.items() if values.dtype.kind in "iu"]
    whole = integer or [name for name, values in arrays.items() if could_be_tags(values)]
    names = [name for name in _CUSTOMARY if name in arrays][:1] or whole
    if len(names) > 1:
        notes.append(
            f"no tags were read, since any of the arrays {', '.join(names)} could hold them; "
            "name the right one cell_tags"
        )
    if len(names) != 1:
        return []
    if others := [name for name in integer if name != names[0]]:
        notes.append(f"the tags are those of {names[0]}, and {', '.join(others)} was left out")
    tags = as_tags(arrays[names[0]], f"the array {names[0]}")
    if names == ["gmsh:physical"]:
        tags = np.where(tags == 0, UNTAGGED, tags)
    parts = np.split(tags, np.cumsum([len(block.nodes) for block in blocks], dtype=int))[:-1]
    return [replace(block, tags=part) for block, part in zip(blocks, parts, strict=True)]


def could_be_tags(values: Array) -> bool:
    """Return whether all values are whole numbers that fit into `MeshTags`, or are unset."""
    values = values.astype(float)
    return bool((((values == np.rint(values)) & (abs(values) < 2**31)) | (values == 2**64)).all())


def as_tags(values: Array, where: str) -> Longs:
    """Convert the numbers of groups, from the part of a file called `where`."""
    unset = values.astype(float) >= _UNSET
    return np.where(unset, UNTAGGED, scan.as_integers(np.where(unset, 0, values), where))


def by_tag(rows: Array, tags: Longs) -> dict[int, Longs]:
    """Return for each tag its distinct `rows`, sorted. Both arrays have shape (n,)."""
    order = np.argsort(tags, kind="stable")
    numbers, starts = np.unique(tags[order], return_index=True)
    parts = np.split(rows[order], starts)[1:]
    return {int(number): np.unique(part) for number, part in zip(numbers, parts, strict=True)}


def clashes(further: list[Block], earlier: list[Block], dim: int) -> list[int]:
    """Return the numbers that two sets of tags give to different elements of one dimension."""
    sides = [[b.tagged() for b in side if b.kind.dim == dim] for side in (further, earlier)]
    if not all(sides):
        return []
    tags = [np.concatenate([block.numbers for block in side]) for side in sides]
    if not np.isin(tags[0], tags[1]).any():
        return []
    parts = [block.corners().nodes.astype(np.int64) for side in sides for block in side]
    width = max(part.shape[1] for part in parts)
    nodes = np.concatenate(
        [np.pad(part + 1, [(0, 0), (0, width - part.shape[1])]) for part in parts]
    )
    one, other = map(by_tag, np.split(number_rows(nodes).numbers, [len(tags[0])]), tags)
    return [tag for tag in one if tag in other and not np.array_equal(one[tag], other[tag])]
