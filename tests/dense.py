"""The discrete fractional power, from DOLFINx's assembly and a dense eigendecomposition."""

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh


def dense_solution(space, s, f, diffusion=1.0, reaction=0.0, facets=None):
    """Return the solution as a Function, and the least eigenvalue. The data are UFL."""
    mesh, dim = space.mesh, space.mesh.topology.dim
    w, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(mesh, degree=10)
    mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.exterior_facet_indices(mesh.topology) if facets is None else facets
    u = fem.Function(space)
    free = np.setdiff1d(
        np.arange(len(u.x.array)), fem.locate_dofs_topological(space, dim - 1, facets)
    )
    energy = ufl.inner(diffusion * ufl.grad(w), ufl.grad(v)) + reaction * w * v
    stiffness, mass = (
        fem.assemble_matrix(fem.form(form * dx)).to_dense()[np.ix_(free, free)]
        for form in (energy, w * v)
    )
    values, vectors = scipy.linalg.eigh(stiffness, mass)
    load = fem.assemble_vector(fem.form(f * v * dx)).array[free]
    u.x.array[free] = vectors @ (values**-s * (load @ vectors))
    return u, values[0]


def norm(expression, mesh):
    form = fem.form(expression**2 * ufl.dx(mesh))
    return np.sqrt(mesh.comm.allreduce(fem.assemble_scalar(form)))


def distance(result, u):
    """The L2 distance to a Function whose space holds the result's."""
    carried = fem.Function(u.function_space)
    carried.x.array[:] = result.evaluate(u.function_space.tabulate_dof_coordinates())
    return norm(carried - u, u.function_space.mesh)
