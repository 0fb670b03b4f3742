"""What MESH and `--dirichlet` name."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx.io.gmsh import PhysicalGroup
from mpi4py import MPI

from dolfinx_multimesh import cases
from dolfinx_multimesh.common.arrays import Ints
from dolfinx_multimesh.common.round import ball, disc
from dolfinx_multimesh.files import MeshData, read_mesh
from dolfinx_multimesh.files.mesh_data import Groups

_MESHES = {
    "square": lambda comm: dolfinx.mesh.create_unit_square(comm, 8, 8),
    "lshape": lambda comm: cases.lshape(comm=comm),
    "cube": lambda comm: dolfinx.mesh.create_unit_cube(comm, 4, 4, 4),
    "disc": disc,
    "ball": ball,
}
# Each side's name, with the axes and the coordinate of the planes that it lies in. None stands
# for the whole boundary.
_Sides = dict[str, tuple[str, int] | None]
_SIDES: dict[str, _Sides] = {
    "square": {"left": ("x", 0), "right": ("x", 1), "bottom": ("y", 0), "top": ("y", 1)},
    "lshape": {
        "left": ("x", -1),
        "right": ("x", 1),
        "bottom": ("y", -1),
        "top": ("y", 1),
        "notch": ("xy", 0),
    },
    "cube": {
        "left": ("x", 0),
        "right": ("x", 1),
        "front": ("y", 0),
        "back": ("y", 1),
        "bottom": ("z", 0),
        "top": ("z", 1),
    },
    "disc": {"boundary": None},
    "ball": {"boundary": None},
}


def load(name: str, comm: MPI.Comm, tags: Sequence[str] = (), slits: bool = False) -> MeshData:
    """Return a built-in mesh, or else the one in the file `name`. Collective."""
    if name in _MESHES:
        if tags or slits:
            raise ValueError(f"--tags and --slits are for mesh files, and {name} is built in")
        return _with_sides(_MESHES[name](comm), _SIDES[name])
    try:
        return read_mesh(name, comm, tags=tags, slits=slits)
    except FileNotFoundError as error:
        if Path(name).suffix or Path(name).exists():
            raise
        raise FileNotFoundError(f"{error}. The built-in meshes are {', '.join(_MESHES)}") from None


def dirichlet_facets(data: MeshData, words: Sequence[str]) -> Ints:
    """Return the facets of the groups in `words`, where a comma also separates two groups."""
    named = data.physical_groups
    if list(words) == ["none"] and "none" not in named:
        return data.facets()
    return data.facets(
        *(part.strip() for word in words for part in ([word] if word in named else word.split(",")))
    )


def _with_sides(mesh: dolfinx.mesh.Mesh, sides: _Sides) -> MeshData:
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim, outer)

    def within(axes: str, level: int) -> Ints:
        return outer[np.isclose(centres[:, ["xyz".index(a) for a in axes]], level).any(axis=1)]

    members = {k: within(*side) if side else outer for k, side in enumerate(sides.values(), 1)}
    names = dict(enumerate(sides, 1))
    groups = {name: PhysicalGroup(dim, number) for number, name in names.items()}
    facets = Groups("facet", members, names)
    return MeshData(mesh, None, None, groups, Groups("cell", {}, {}), facets)
