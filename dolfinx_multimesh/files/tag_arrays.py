"""Which of a file's cell data hold the groups, in formats that do not say."""

from collections.abc import Mapping

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.files.raw import UNTAGGED, as_integers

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


def choose_tags(arrays: Mapping[str, Array], notes: list[str]) -> Longs | None:
    """Pick the array with a customary name, or else the only array of integers.

    Args:
        arrays: Scalar cell data by name, each of shape (elements,).
        notes: Gets a line if the choice is ambiguous, in which case there are no tags.

    Returns:
        The tags, shape (elements,), or None.
    """
    integer = [name for name, a in arrays.items() if a.dtype.kind in "iu" and name not in _NEVER]
    names = [name for name in _CUSTOMARY if name in arrays][:1] or integer
    if len(names) > 1:
        notes.append(
            f"no tags were read, since any of the arrays {', '.join(names)} could hold them; "
            "name the right one cell_tags"
        )
    if len(names) != 1:
        return None
    tags = as_integers(arrays[names[0]], f"the array {names[0]}")
    return np.where(tags == 0, UNTAGGED, tags) if names == ["gmsh:physical"] else tags
