"""The entries and facets that ranks share. Every public function here is collective."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import la
from dolfinx.mesh import MeshTags

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.mpi import shared_errors


@contextmanager
def fresh_ghosts(vectors: Iterable[Any]) -> Iterator[None]:
    """Give the ghosts their owners' values for the block."""
    with ExitStack() as stack:
        for vector in vectors:
            ghosts = vector.array[_owned(vector) :]
            stack.callback(np.copyto, ghosts, ghosts.copy())
            vector.scatter_forward()
        yield


def summed(vector: la.Vector) -> Floats:
    """Add the ghosts to their owners, and return the owned entries."""
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: _owned(vector)]


def spread(vector: la.Vector, owned: Floats) -> Floats:
    """Give a vector these owned entries, and return all its entries with the ghosts up to date."""
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return np.asarray(vector.array, float)


def facet_sides(mesh: Any, shape: int = 0) -> tuple[Ints, Floats]:
    """Return the owned cells' facets of one shape, and how many cells of any rank each has."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    links = topology.connectivity((dim, 0), (dim - 1, shape))
    facets = links.array[: links.offsets[topology.index_map(dim).size_local]]
    sides = la.vector(topology.index_maps(dim - 1)[shape])
    np.add.at(sides.array, facets, 1.0)
    summed(sides)
    sides.scatter_forward()
    return facets, np.asarray(sides.array, float)


def check_ghost_cells(name: str, form: ufl.Form, mesh: Any) -> None:
    """Refuse facets whose owner lacks one of their cells: DOLFINx leaves them out of dS."""
    topology, dim = mesh.topology, mesh.topology.dim
    if mesh.comm.size == 1 or not (integrals := form.integrals_by_type("interior_facet")):
        return
    topology.create_connectivity(dim - 1, dim)
    seen = np.diff(topology.connectivity(dim - 1, dim).offsets)
    lost = np.flatnonzero((seen < facet_sides(mesh)[1])[: topology.index_map(dim - 1).size_local])
    with shared_errors(mesh.comm):
        for integral in integrals:
            tags, tag = integral.subdomain_data(), integral.subdomain_id()
            marked = isinstance(tags, MeshTags) and np.isin(tags.indices[tags.values == tag], lost)
            if len(lost) if tag == "everywhere" else np.any(marked):
                raise ValueError(
                    f"{name} has an integral dS, but the mesh has no ghost cells across some of "
                    "its facets, which would be left out. Create it with GhostMode.shared_facet, "
                    "or use one rank. A submesh of facets does not inherit such ghosts."
                )


def _owned(vector: Any) -> int:
    """Count a vector's owned entries. That of a condition is of C++, with other attributes."""
    size, ghosts = vector.index_map.size_local, vector.index_map.num_ghosts
    return size * len(vector.array) // max(size + ghosts, 1)
