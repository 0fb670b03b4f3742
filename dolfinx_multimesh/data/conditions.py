"""DOLFINx's `DirichletBC`s, read as the facets on which u = 0."""

from typing import Any

import basix
import dolfinx
import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Ints, Longs
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.forest.coarse import CoarseMesh

Conditions = tuple[dolfinx.fem.DirichletBC, ...]


def as_conditions(coarse: CoarseMesh, dirichlet: Any) -> Conditions:
    """Return the conditions that `dirichlet` holds, which may be none. Collective."""
    items = tuple(dirichlet) if isinstance(dirichlet, list | tuple) else (dirichlet,)
    found = tuple(item for item in items if isinstance(item, dolfinx.fem.DirichletBC))
    with shared_errors(coarse.comm):
        if 0 < len(found) < len(items):
            raise TypeError("dirichlet mixes DirichletBCs with other things; give one kind")
        for bc in found:
            _check_space(bc.function_space, coarse.mesh)
    if len(set(coarse.comm.allgather(len(found)))) > 1:
        raise ValueError("dirichlet must hold the same DirichletBCs on all ranks")
    return found


def check_zero(coarse: CoarseMesh, conditions: Conditions) -> None:
    """Refuse values other than zero, as the conditions have them now. Collective."""
    for index, bc in enumerate(conditions):
        given: Any = bc.g
        everywhere = np.asarray(given.x.array if hasattr(given, "x") else given.value)
        dofs, owned = bc.dof_indices()
        values = np.zeros(dofs.max(initial=-1) + 1, everywhere.dtype)
        bc.set(values)
        sizes = [np.abs(x).max(initial=0) for x in (values[dofs[:owned]], everywhere)]
        largest, scale = np.max(coarse.comm.allgather(sizes), axis=0)
        # sin(πx) is not quite zero at x = 1.
        if not largest <= 100 * np.finfo(everywhere.dtype).eps * scale or np.isinf(largest):
            raise ValueError(
                f"dirichlet[{index}] has non-zero values, up to {largest:.3g} in size, but only "
                "u = 0 is supported. For other values, solve for u - v, where v has them and "
                "L v = 0."
            )


def covered_facets(coarse: CoarseMesh, conditions: Conditions) -> Flags:
    """Return the boundary facets all of whose unknowns one condition fixes. Collective."""
    check_zero(coarse, conditions)
    comm, flags = coarse.comm, np.zeros_like(coarse.boundary)
    outer = coarse.boundary[coarse.cell_facets]
    for index, bc in enumerate(conditions):
        space: Any = bc.function_space
        layout, facets = space.dofmap.dof_layout, range(coarse.dim + 1)
        local = [layout.entity_closure_dofs(coarse.dim - 1, facet) for facet in facets]
        on_facets = coarse.gather(_global(space, space.dofmap.map()[coarse.owned]))[:, local][outer]
        fixed = np.unique(np.concatenate(comm.allgather(_global(space, bc.dof_indices()[0]))))
        whole = np.isin(on_facets, fixed).all(axis=1)
        covered = np.isin(fixed, on_facets[whole])
        if not covered.any():
            raise ValueError(
                f"dirichlet[{index}] covers no whole boundary facet. u = 0 can hold only on those: "
                "at points or inside the domain it would not survive refinement."
            )
        if not covered.all():
            raise ValueError(
                f"dirichlet[{index}] also fixes {np.count_nonzero(~covered)} unknowns that lie on "
                "no whole boundary facet of it. u = 0 can hold only on whole boundary facets."
            )
        flags[coarse.cell_facets[outer][whole]] = True
    return flags


def _check_space(space: Any, mesh: dolfinx.mesh.Mesh) -> None:
    # A condition gives its space unwrapped, and DOLFINx has no public way to compare meshes then.
    if space.mesh is not mesh._cpp_object:  # noqa: SLF001
        raise ValueError("a DirichletBC in dirichlet lives on another mesh than the problem's")
    if len(space.element.value_shape) or space.element.num_sub_elements:
        raise ValueError("a DirichletBC in dirichlet is on a vector or mixed space; u is a scalar")
    element = space.element.basix_element
    if element.family != basix.ElementFamily.P or element.discontinuous:
        raise ValueError("a DirichletBC in dirichlet must be on a continuous Lagrange space")


def _global(space: Any, dofs: Ints) -> Longs:
    """Return the numbers that all ranks have for some unknowns of this rank."""
    size = space.dofmap.index_map_bs
    blocks = space.dofmap.index_map.local_to_global(dofs.ravel() // size).reshape(dofs.shape)
    return blocks * size + dofs % size
