"""Run under MPI: operators and fields give what they give on one rank; all ranks see each error."""

from mpi4py import MPI  # noqa: F401 (before DOLFINx)

# isort: split
import gc
import warnings
import weakref
from contextlib import suppress

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, la
from dolfinx import mesh as dmesh
from operators import (
    SELF,
    boundary_dofs,
    interior_penalty,
    interpolate,
    laplacian,
    mass,
    sphere,
    square,
    twins,
)
from petsc4py import PETSc
from ranks import RTOL, WORLD, assert_agree, assert_all_raise, assert_each_fault_is_shared, lopsided

import dolfinx_multimesh as dmm
from dolfinx_multimesh.common.petsc import in_database
from dolfinx_multimesh.spectral.resolvents import Multigrid

warnings.simplefilter("error")


def results(a, bcs=(), **options):
    L = dmm.SpectralOperator(a, bcs, rtol=RTOL, **options)
    V = a.arguments()[0].ufl_function_space()
    u = interpolate(V, lambda x: np.cos(5 * x[0]) + x[1])
    u.x.array[V.dofmap.index_map.size_local :] = np.nan  # Stale ghosts are not read.
    smooth = L.solve(2 * u, 0.5, shift=2) if bcs else L.solve(L.apply(u, 1), 1.3)
    return [smooth, L.evolve(u, 0.7, 0.01), L.norm(u, 1), L.norm(u * u, 0.5)]


def with_boundary_values(V, **options):
    g = interpolate(V, lambda x: x[0] * x[1])
    return results(laplacian(V), [fem.dirichletbc(g, boundary_dofs(V))], **options)


def check_operators():
    assert_agree(lambda comm: with_boundary_values(lopsided(6, comm, 2)))
    assert_agree(lambda comm: results(laplacian(square(10, comm=comm))))
    with in_database({"mat_type": "sbaij", "dolfinx_multimesh_pc_type": "jacobi"}):
        assert_agree(lambda comm: with_boundary_values(lopsided(6, comm, 2)))
    weak = {"pc_type": "gamg", "ksp_max_it": 3, "ksp_converged_maxits": None}
    assert_agree(lambda comm: with_boundary_values(lopsided(6, comm, 2), petsc_options=weak))
    if PETSc.Sys.hasExternalPackage("mumps"):
        direct = {"pc_type": "cholesky"}
        spheres = {
            comm.size: fem.functionspace(sphere(4, comm), ("P", 1)) for comm in (WORLD, SELF)
        }
        assert_agree(lambda comm: results(laplacian(spheres[comm.size]), petsc_options=direct))
        V = square(10, comm=WORLD)
        with pytest.raises(ValueError, match="non-negative"):
            a = laplacian(V) + fem.Constant(V.mesh, -9.8) * mass(V)
            dmm.SpectralOperator(a, petsc_options=direct)


def integral(u, comm=WORLD):
    return comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


def check_dofs_in_any_order():
    """The interpolant of x (1 - x) / 2 on eight cells has the integral 21 / 256."""
    random = np.random.default_rng(WORLD.rank)

    def side(V, axis, at):
        facets = dmesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[axis], at))
        return fem.locate_dofs_topological(V, 1, facets)

    for V in square(8, comm=WORLD), lopsided(8, WORLD):
        dofs = random.permutation(np.concatenate([side(V, 0, 0), side(V, 0, 1)] * 2))
        owned = V.dofmap.index_map.size_local
        shared = fem.Function(V)
        shared.x.array[owned:] = 1
        shared.x.scatter_reverse(la.InsertMode.add)
        # All of them, the owned ones alone, and the shared ones as ghosts alone.
        for named in dofs, dofs[dofs < owned], dofs[(dofs >= owned) | (shared.x.array[dofs] == 0)]:
            g = interpolate(V, lambda x: 2 + x[0])
            g.x.array[owned:] = np.nan
            L = dmm.SpectralOperator(laplacian(V), [fem.dirichletbc(g, named)])
            assert integral(L.solve(1.0, 1)) == pytest.approx(2.5 + 21 / 256, rel=1e-6)

    def compute(comm):
        mesh = square(8, comm=comm).mesh
        V, W = (fem.functionspace(mesh, ("P", 2, shape)) for shape in ((), (2,)))
        order = (lambda x: random.permutation(np.tile(x, 2))) if comm is WORLD else np.unique
        part, dofs = W.sub(1).collapse()[0], [side(W, 0, 0), side(W, 1, 1)]
        top = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
        pairs = fem.locate_dofs_topological((W.sub(1), part), 1, top)
        picks = order(np.arange(len(pairs[0])))
        bcs = [
            fem.dirichletbc(np.array([1.0, 2.0]), order(np.concatenate(dofs)), W),
            fem.dirichletbc(-1.0, order(side(W.sub(0), 1, 0)), W.sub(0)),
            fem.dirichletbc(interpolate(part, lambda x: x[0]), [x[picks] for x in pairs], W.sub(1)),
        ]
        L = dmm.SpectralOperator(laplacian(W), bcs, rtol=RTOL / 10)
        u = L.solve(np.ones(2), 0.5)
        parts = [
            interpolate(V, fem.Expression(u[k], V.element.interpolation_points)) for k in (0, 1)
        ]
        return [*parts, L.norm(2 * u, 1)]

    assert_agree(compute)


def check_facets_between_ranks():
    """DOLFINx leaves a facet out of dS if its owner has just one of its cells."""

    def rim(comm):
        mesh = square(64, comm=comm).mesh
        mesh.topology.create_connectivity(1, 2)
        edges = dmesh.create_submesh(mesh, 1, dmesh.exterior_facet_indices(mesh.topology))[0]
        V = fem.functionspace(edges, ("DG", 0))
        p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
        L = dmm.SpectralOperator(64 * ufl.jump(p) * ufl.jump(q) * ufl.dS + mass(V))
        return L.norm(lambda x: np.cos(np.pi * (x[0] + x[1])), -0.5)

    def broken(comm):
        V = fem.functionspace(square(4, comm=comm).mesh, ("DG", 1))
        return [dmm.SpectralOperator(interior_penalty(V) + mass(V)).norm(lambda x: x[0], -1)]

    assert_agree(broken)
    # The function has the square norm 2, and on the closed line the wave number π.
    assert rim(SELF) == pytest.approx(2**0.5 * (1 + np.pi**2) ** -0.25, rel=1e-4)
    if WORLD.size == 1:
        return
    V = square(6, comm=WORLD, ghost_mode=dmesh.GhostMode.none)
    L, v = dmm.SpectralOperator(mass(V)), ufl.TestFunction(V)
    V.mesh.topology.create_entities(1)
    facets = np.arange(V.mesh.topology.index_map(1).size_local)
    between = np.isin(facets, V.mesh.topology.interprocess_facets())
    dS = ufl.Measure("dS", subdomain_data=dmesh.meshtags(V.mesh, 1, facets, np.int32(between)))
    for call in lambda: rim(WORLD), lambda: L.solve(v("+") * dS(1), 1):
        with pytest.raises(ValueError, match="no ghost cells"):
            call()
    assert L.norm(v("+") * dS(0), 0) > 0


def check_a_scattered_partition():
    """Nearly all unknowns lie between ranks, where undamped SOR diverges for a high degree."""

    def deal(comm, ranks, cells, ghosting):
        owners = np.arange(cells.num_nodes, dtype=np.int32) % ranks
        return graph.adjacencylist(owners[:, None])._cpp_object

    def compute(comm):
        scattered = dmesh.create_cell_partitioner(deal, dmesh.GhostMode.none, 2)
        cube = dmesh.create_unit_cube(comm, 2, 2, 2, partitioner=scattered)
        V = fem.functionspace(cube, ("Lagrange", 4))
        L = dmm.SpectralOperator(laplacian(V) + mass(V), rtol=RTOL)
        assert comm.size == 1 or isinstance(L.internals.calculus._resolvents, Multigrid)
        return [L.solve(lambda x: x[0] * x[1], 0.5)]

    assert_agree(compute)


def check_fields():
    def fields(V, point, **options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the mesh is too coarse")
            field = dmm.MaternField(V, 0.8, 0.5, rtol=RTOL, **options)
        return [field.sample(3), *([field.covariance(point)] if point else [])]

    def refined(comm):
        """The indices of its cells, and the order of their vertices, depend on the ranks."""
        coarse = square(4, comm=comm).mesh
        coarse.topology.create_entities(1)
        return fem.functionspace(dmesh.refine(coarse)[0], ("Lagrange", 1))

    def skin(comm):
        cube = dmesh.create_unit_cube(comm, 3, 3, 3, dmesh.CellType.hexahedron)
        cube.topology.create_connectivity(2, 3)
        facets = dmesh.exterior_facet_indices(cube.topology)
        return fem.functionspace(dmesh.create_submesh(cube, 2, facets)[0], ("Lagrange", 1))

    assert_agree(lambda comm: fields(lopsided(4, comm, 3), [0.3, 0.5]))
    assert_agree(lambda comm: fields(refined(comm), None, boundary="dirichlet"))
    assert_agree(lambda comm: fields(skin(comm), None))
    with pytest.warns(RuntimeWarning, match="32 of its 32 cells"):
        field = dmm.MaternField(lopsided(4, WORLD), 1, 0.1)
    with pytest.raises(ValueError, match="outside the mesh"):
        field.covariance([1.01, 0.5])

    def doubled(comm):
        V = fem.functionspace(twins(comm), ("Lagrange", 1))
        return [integral(fields(V, None)[0] ** 2, comm)]

    assert_agree(doubled)
    for kind in dmesh.CellType.tetrahedron, dmesh.CellType.prism:
        plate = dmesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.2]], [12, 12, 6], kind)
        V = fem.functionspace(plate, ("Lagrange", 1))
        with pytest.warns(RuntimeWarning, match=r"thinner .* \[0, 1\] × \[0, 1\] × \[0, 0.2\]"):
            dmm.MaternField(V, 1, 0.5, boundary="neumann")
        # For this one, only a rank's own part of it is thin.
        dmm.MaternField(V, 1, 0.9, boundary="neumann", anisotropy=np.diag([1, 1, 0.04]))


def check_errors():
    """Each fault lies on rank 0 alone."""
    V, first = lopsided(10, WORLD), WORLD.rank == 0
    L, bad = dmm.SpectralOperator(laplacian(V)), fem.Function(V)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    local = fem.Constant(V.mesh, -30.0 * first)
    bad.x.array[:1] = np.nan if first else 0
    for call, error, cause in [
        (lambda: L.apply(bad, 0.5), ValueError, "not finite"),
        (lambda: L.apply(lambda x: x[0] + 1 / (not first), 0.5), ZeroDivisionError, "division"),
        (lambda: L.solve(local, 0.5), ValueError, "mean zero"),
        (lambda: L.solve(0.0, -1 if first else 1), ValueError, "s must be positive"),
        (lambda: L.evolve(0.0, 0.5, 1 + first), ValueError, "differ between ranks"),
        (lambda: dmm.SpectralOperator(laplacian(V) + local * mass(V)), ValueError, "negative"),
        (
            lambda: dmm.SpectralOperator(local * u.dx(0) * v * ufl.dx + laplacian(V)),
            ValueError,
            "symmetric",
        ),
        (
            lambda: dmm.SpectralOperator(
                laplacian(V), petsc_options={"pc_type": "none", "ksp_max_it": 1}
            ).apply(1.0, 1),
            RuntimeError,
            "DIVERGED",
        ),
    ]:
        with pytest.raises(error, match=cause):
            call()


def check_that_no_rank_is_left_waiting():
    """Each public call, with each argument bad or different on one rank, with or without cells."""
    V = lopsided(10, WORLD)
    a, x, v = laplacian(V) + mass(V), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    L, field = dmm.SpectralOperator(a), dmm.MaternField(V, 1, 0.5)
    u, dofs, vectors = fem.Function(V), boundary_dofs(V), fem.functionspace(V.mesh, ("P", 1, (2,)))
    bcs, quadratic = [fem.dirichletbc(0.0, dofs, V)], fem.functionspace(V.mesh, ("P", 2))
    data = [2.0, np.nan, "1", u, lambda x: x[0], x[0], 0 * x[0], v * ufl.dx, a, x]
    powers, options = [0.25, np.nan, None], [{"pc_type": "jacobi"}, {"ksp_monitor": None}, "lu"]
    cases = [
        (
            dmm.SpectralOperator,
            {"a": a, "bcs": bcs},
            {
                "a": [0 * a, v * ufl.dx, 2 * a, a + ufl.TrialFunction(V) * v * ufl.ds],
                "bcs": [
                    *([], [dofs], bcs * 2, [fem.dirichletbc(u, dofs)]),
                    [fem.dirichletbc(0.0, np.array([10**6], np.int32), V)],
                ],
                "rtol": [1e-3, 0],
                "petsc_options": options,
                "form_compiler_options": [{"quadrature_degree": 1}, {"scalar_type": complex}],
                "jit_options": [1],
            },
        ),
        (L.solve, {"f": 1.0, "s": 0.5}, {"f": data, "s": powers, "shift": [1, -1]}),
        (L.solve, {"f": x[1], "s": 0.5}, {"f": data}),
        (L.apply, {"u": 1.0, "s": 0.5}, {"u": data, "s": powers}),
        (L.norm, {"u": 1.0, "s": 0.5}, {"u": data, "s": powers}),
        (L.evolve, {"u": 1.0, "s": 0.5, "t": 1}, {"u": data, "s": powers, "t": [0, -1]}),
        (
            dmm.MaternField,
            {"V": V, "nu": 1, "length_scale": 0.5},
            {
                "V": [vectors, vectors.sub(0), quadratic],
                **{name: [2, -1] for name in ("nu", "length_scale", "sigma")},
                "boundary": ["neumann", "dirichlet", None],
                "anisotropy": [2 * np.eye(2), np.eye(2), np.eye(3)],
                "rtol": [1e-3, 1],
                "petsc_options": options,
            },
        ),
        (field.sample, {"seed": 1}, {"seed": [2, -1, None]}),
        (field.covariance, {"point": [0.5, 0.5]}, {"point": [[0.1, 0.5], [2, 2], [np.nan, 0], 1]}),
    ]

    assert_each_fault_is_shared(cases)
    for odd in WORLD.rank == 0, WORLD.rank == WORLD.size - 1:
        assert_all_raise(L.norm if odd else L.apply, 1.0, 0)
        with pytest.raises(ValueError, match="differ between ranks"):
            field.sample(1) if odd else field.covariance([0.5, 0.5])
        with in_database({"dolfinx_multimesh_pc_type": "jacobi"} if odd else {}):
            assert_all_raise(L.solve, 1.0, 0.5)
        with warnings.catch_warnings(action="error" if odd else "ignore"):
            assert_all_raise(dmm.MaternField, V, 1, 0.01)
    before = V.mesh.geometry.x.copy()
    V.mesh.geometry.x[:] *= 1 + (WORLD.rank == 0)
    assert_all_raise(L.solve, 1.0, 0.5)
    assert_all_raise(field.covariance, [0.5, 0.5])
    V.mesh.geometry.x[:] = before
    assert L.solve(1.0, 0.5).x.array == pytest.approx(1, abs=1e-5)

    # Destroying a solver is collective, so an error must not keep it alive on some ranks.
    gc.disable()
    L = dmm.SpectralOperator(a)
    with suppress(ValueError):
        L.solve(1.0, -1 if WORLD.rank == 0 else 1)
    alive, L = weakref.ref(L), None
    assert alive() is None
    gc.enable()


check_dofs_in_any_order()
check_facets_between_ranks()
if WORLD.size > 1:
    check_operators()
    check_a_scattered_partition()
    check_fields()
    check_errors()
    check_that_no_rank_is_left_waiting()
print("done")
