"""DOLFINx's `DirichletBC`s, read as unknowns of the whole mesh. Those come in any order."""

from typing import Any

import basix
import dolfinx
import numpy as np

from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.common.arrays import Flags, Ints, Longs
from dolfinx_multimesh.common.mpi import shared_errors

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
    check_zero(coarse, found)
    return found


def check_zero(coarse: CoarseMesh, conditions: Conditions) -> None:
    """Refuse values other than zero, as the conditions have them now. Collective."""
    for index, bc in enumerate(conditions):
        given: Any = bc.g
        everywhere = np.asarray(given.x.array if hasattr(given, "x") else given.value)
        space: Any = bc.function_space
        dofs = bc.dof_indices()[0]
        values = np.zeros(dofs.max(initial=-1) + 1, everywhere.dtype)
        bc.set(values)
        # A ghost's value may be stale, so it counts only if its owner does not name the unknown.
        owned = dofs < space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        names = _global(space, dofs)
        owned |= ~np.isin(names, np.concatenate(coarse.comm.allgather(names[owned])))
        sizes = [np.abs(x).max(initial=0) for x in (values[dofs[owned]], everywhere)]
        largest, scale = np.max(coarse.comm.allgather(sizes), axis=0)
        # sin(πx) is not quite zero at x = 1.
        if not largest <= 100 * np.finfo(everywhere.dtype).eps * scale or np.isinf(largest):
            raise ValueError(
                f"dirichlet[{index}] has non-zero values, up to {largest:.3g} in size, but only "
                "u = 0 is supported. For other values, solve for u - v, where v has them and "
                "L v = 0."
            )


def fixed_on_boundary(coarse: CoarseMesh, name: str, bc: Any) -> tuple[Flags, Longs]:
    """Return which `outer_facets` have all their unknowns fixed, and those (n, m). Collective."""
    space, split, outer = bc.function_space, coarse.simplices, coarse.boundary[coarse.cell_facets]
    facets = range(len(basix.topology(split.kind)[-2]))
    local = np.array(
        [space.dofmap.dof_layout.entity_closure_dofs(split.dim - 1, k) for k in facets]
    )
    on_cells = coarse.gather(_global(space, space.dofmap.map()[coarse.owned]))
    on_facets = on_cells[np.nonzero(outer)[0][:, None], local[split.facets[outer]]]
    fixed = np.unique(np.concatenate(coarse.comm.allgather(_global(space, bc.dof_indices()[0]))))
    whole = np.isin(on_facets, fixed).all(axis=1)
    covered = np.isin(fixed, on_facets[whole])
    if not covered.any():
        raise ValueError(
            f"{name} covers no whole boundary facet. u = 0 can hold only on those: at points or "
            "inside the domain it would not survive refinement."
        )
    if not covered.all():
        raise ValueError(
            f"{name} also fixes {np.count_nonzero(~covered)} unknowns that lie on no whole "
            "boundary facet of it. u = 0 can hold only on whole boundary facets."
        )
    return whole, on_facets[whole]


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
