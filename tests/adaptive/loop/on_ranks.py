"""Checks that run on each rank under mpiexec. Serial runs on COMM_SELF are the reference."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest
import ufl
from dense import norm
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_multimesh as dmm
from benchmarks.meshes import box, hemisphere, moved_box

WORLD = MPI.COMM_WORLD


def plain(comm):
    return dmm.FractionalProblem(box(2, 4, comm=comm), 0.5, 1.0, degree=3)


def everything(comm):
    mesh = dmesh.create_unit_square(comm, 4, 4)
    x = ufl.SpatialCoordinate(mesh)
    diffusion = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where(x[0] < 0.5, 1, 10))
    g = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    g.interpolate(lambda x: 1 + x[0] * x[1] ** 2)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    f = ufl.conditional(x[0] + 2 * x[1] < 1.1, g, -1)
    return dmm.FractionalProblem(
        mesh, 0.7, f, degree=2, diffusion=diffusion, reaction=x[0], dirichlet=facets
    )


def cube(comm):
    return dmm.FractionalProblem(box(3, 2, "unstructured", comm=comm), 0.7, 1.0, degree=3)


def layered(comm):
    def f(x):
        return 1.0 + (x[0] + 2 * x[1] < 1.1)

    return dmm.FractionalProblem(box(2, 3, "unstructured", comm=comm), 0.4, f, degree=4)


def automatic(comm):
    return dmm.FractionalProblem(box(3, 2, "unstructured", comm=comm), 0.3, 1.0, degree="auto")


def hexahedra(comm):
    mesh = moved_box("hexahedron", 1, 2, comm=comm)
    f = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    f.interpolate(lambda x: 1 + x[0])
    facets = dmesh.locate_entities_boundary(mesh, 2, lambda x: x[2] < 1e-9)
    return dmm.FractionalProblem(mesh, 0.7, f + f.dx(0), degree=2, dirichlet=facets)


def cap(comm):
    return dmm.FractionalProblem(hemisphere(2, 4, comm), 0.4, lambda x: 1 + x[0], degree="auto")


def one_term_and_an_empty_rank(comm):
    mesh = box(2, 1, comm=comm)
    f = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    f.x.array[:] = 1
    if comm.size > 2:
        assert 0 in comm.allgather(mesh.topology.index_map(2).size_local)
    return dmm.FractionalProblem(mesh, 1, f, dirichlet=lambda x: x[0] < 1e-9)


def agree(build, comm=WORLD, **options):
    shared, alone = build(comm).solve(**options), build(MPI.COMM_SELF).solve(**options)
    assert shared.converged
    for figure in ("dofs", "solved_dofs"):
        ours, theirs = ([getattr(x, figure) for x in r.history] for r in (shared, alone))
        assert ours == theirs, (build, options, ours, theirs)
    assert [term.dofs for term in shared.terms] == [term.dofs for term in alone.terms]
    assert shared.error_estimate == pytest.approx(alone.error_estimate, rel=1e-6)

    space, serial = shared.u.function_space, alone.u.function_space
    assert MPI.Comm.Compare(space.mesh.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)
    assert space.dofmap.index_map.size_global == serial.dofmap.index_map.size_global
    expected = alone.evaluate(space.tabulate_dof_coordinates())
    assert shared.u.x.array == pytest.approx(expected, abs=1e-9)
    assert norm(shared.u, space.mesh) == pytest.approx(norm(alone.u, serial.mesh))
    if comm.rank == comm.size - 1:  # These need no other rank.
        assert shared.terms[0].solution().x.array == pytest.approx(
            alone.terms[0].solution().x.array
        )
    return shared, alone


def ordinary_dolfinx_code(result):
    """Solve Poisson's equation on the union mesh, refine it, and measure its boundary."""
    space = result.u.function_space
    mesh, w, v = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    fixed = fem.locate_dofs_topological(space, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    z = LinearProblem(
        ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        result.u * v * ufl.dx,
        bcs=[fem.dirichletbc(0.0, fixed, space)],
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10},
        petsc_options_prefix="check_",
    ).solve()
    mesh.topology.create_entities(1)
    areas = mesh.comm.allreduce(fem.assemble_scalar(fem.form(7 * ufl.ds(mesh) + 1 * ufl.dS(mesh))))
    return [norm(z, mesh), areas, dmesh.refine(mesh)[0].topology.index_map(0).size_global]


def tags():
    mesh = dmesh.create_unit_square(WORLD, 4, 4)
    result = dmm.FractionalProblem(mesh, 0.5, 1).solve(rtol=0.02)
    for dim, where in [(2, lambda x: x[0] < 0.51), (1, lambda x: np.isclose(x[0], 0.5))]:
        carried = result.transfer_tags(
            dmesh.meshtags(mesh, dim, dmesh.locate_entities(mesh, dim, where), 3)
        )
        assert np.array_equal(
            carried.find(3), dmesh.locate_entities(result.u.function_space.mesh, dim, where)
        )


def errors_on_one_rank():
    class Unpicklable(Exception):
        pass

    mesh = box(2, 4)
    for calls, kind in [(0, ZeroDivisionError), (3, ZeroDivisionError), (25, Unpicklable)]:
        count = iter(range(10**6))

        def f(x, calls=calls, kind=kind, count=count):
            if WORLD.rank == 1 and next(count) >= calls:
                raise kind("on one rank")
            return np.exp(x[0])

        with pytest.raises(Exception, match="on one rank"):
            dmm.FractionalProblem(mesh, 0.5, f).solve(rtol=1e-3)
    with pytest.raises(ValueError, match="out of range"):
        dmm.FractionalProblem(mesh, 0.5, 1, dirichlet=[10**6] * (WORLD.rank == 1))
    with pytest.raises(ValueError, match="s must"):
        dmm.FractionalProblem(mesh, 0.5 + (WORLD.rank == 1), 1)
    with pytest.raises(ValueError, match="tol"):
        dmm.FractionalProblem(mesh, 0.5, 1).solve(-1 if WORLD.rank == 1 else 1)
    with pytest.raises(ValueError, match="differ between ranks"):
        dmm.FractionalProblem(mesh, 0.5, 1).solve(0.1 / (1 + WORLD.rank))
    with pytest.raises(ValueError, match="differ between ranks"):
        dmm.FractionalProblem(mesh, 0.5, 1 + WORLD.rank).solve(0.1)
    options = {"ksp_max_it": 1, "pc_type": "none"} if WORLD.rank == 1 else None
    with pytest.raises(RuntimeError, match="KSP"):
        dmm.FractionalProblem(mesh, 0.5, 1, petsc_options=options).solve()


def own_loop():
    sizes = []
    for comm in (WORLD, MPI.COMM_SELF):
        steps = dmm.Multimesh(everything(comm), 1e-3)
        for _ in range(3):
            steps.solve()
            steps.refine(dmm.mark(steps.indicators(), 0.5))
        sizes.append(steps.dofs)
    assert sizes[0] == sizes[1]


for shared, alone in (agree(plain, tol=2e-4), agree(cube, rtol=5e-3)):
    assert ordinary_dolfinx_code(shared) == pytest.approx(ordinary_dolfinx_code(alone))
agree(plain, tol=1e-3, strategy="single")
agree(plain, tol=1e-3, strategy="uniform")
agree(plain, tol=1e-3, refinement="plaza", check_every=2)
agree(plain, tol=1e-3, scheme=dmm.sinc(0.5, kappa=0.5), estimator="union", enrichment="h")
agree(everything, rtol=2e-3)
agree(everything, rtol=2e-3, layers=True)
agree(layered, rtol=2e-3)
agree(automatic, rtol=2e-2)
agree(hexahedra, rtol=1e-2)
agree(cap, rtol=1e-3)
for options in (
    {},
    {"strategy": "single"},
    {"estimator": "union"},
    {"strategy": "single", "estimator": "union"},
):
    agree(one_term_and_an_empty_rank, rtol=1e-2, **options)
agree(one_term_and_an_empty_rank, tol=10)
part = WORLD.Split(WORLD.rank < 2)
agree(everything if WORLD.rank < 2 else plain, part, rtol=1e-2)
tags()
own_loop()
errors_on_one_rank()
print("done", flush=True)
