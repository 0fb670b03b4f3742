"""A mesh with the groups of cells and facets that its file defines."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_multimesh.common.arrays import Ints


@dataclass(frozen=True)
class Groups:
    """The groups of one dimension. All ranks know the same groups.

    Attributes:
        noun: "cell" or "facet".
        members: This rank's entities in each group, by its number.
        names: The names of the groups that have one, by number.
    """

    noun: str
    members: dict[int, Ints]
    names: dict[int, str]

    def select(self, keys: tuple[str | int, ...]) -> Ints:
        """Return the sorted entities of the groups with these names or numbers."""
        parts = [self.members[number] for key in keys for number in self._numbers(key)]
        return np.unique(np.concatenate([np.empty(0, dtype=np.int32), *parts]))

    def _numbers(self, key: str | int) -> list[int]:
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise TypeError(f"Give each group as a name or a number, not as {type(key).__name__}")
        named = [number for number in self.members if self.names.get(number) == key]
        numbers = named or [number for number in self.members if str(number) == str(key)]
        if numbers:
            return numbers
        known = [f"{self.names[n]!r} ({n})" if n in self.names else str(n) for n in self.members]
        shown = repr(key) if isinstance(key, str) else key
        raise ValueError(
            f"The mesh has no {self.noun} group {shown}. "
            f"Its {self.noun} groups are: {', '.join(known) or 'none'}"
        )


@dataclass(frozen=True, eq=False)
class MeshData:
    """What `read_mesh` returns, with the field names of `dolfinx.io.gmsh.MeshData`.

    `MeshTags` hold one number for an entity, so one that is in several groups gets the number of
    the smallest. `cells` and `facets` find it in all of them.

    Attributes:
        mesh: The distributed mesh.
        cell_tags: The group of each cell that has one, or None if none has.
        facet_tags: The group of each facet that has one, or None if none has.
        physical_groups: The `dim` and `tag` of each named group. `tag` is a tuple, as UFL's
            measures take it, if the file gives the name to several numbers.
    """

    mesh: Mesh
    cell_tags: MeshTags | None
    facet_tags: MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    _cell_groups: Groups = field(repr=False)
    _facet_groups: Groups = field(repr=False)

    def cells(self, *groups: str | int) -> Ints:
        """Return the sorted local indices of the cells in any of the groups, as `facets` does."""
        return self._cell_groups.select(groups)

    def facets(self, *groups: str | int) -> Ints:
        """Return the sorted local indices, ghosts included, of the facets in any of the groups.

        Args:
            *groups: Names or numbers. A string of digits that is no name counts as a number.

        Raises:
            ValueError: If the mesh has no such group. The message lists those it has.
        """
        return self._facet_groups.select(groups)
