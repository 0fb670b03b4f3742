"""Run under MPI: operators and fields give what they give on one rank; all ranks see each error."""

from mpi4py import MPI

# isort: split
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from operators import SELF, boundary_dofs, interpolate, laplacian, mass, sphere, square, values_at
from petsc4py import PETSc

import dolfinx_multimesh as dmm
from dolfinx_multimesh.spectral.resolvents import Multigrid

WORLD, RTOL = MPI.COMM_WORLD, 1e-4
warnings.simplefilter("error")


def lopsided(n, comm, degree=1):
    """A square's space in which the last of several ranks has no cells."""

    def deal(comm, ranks, cells, ghosting):
        owners = np.arange(cells.num_nodes) * max(ranks - 1, 1) // max(cells.num_nodes, 1)
        return graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object

    V = square(
        n, degree, comm, partitioner=dmesh.create_cell_partitioner(deal, dmesh.GhostMode.none, 2)
    )
    empty = V.mesh.topology.index_map(2).size_local == 0
    assert empty == (0 < comm.rank == comm.size - 1)
    return V


def assert_agree(compute):
    """Compare the functions from all ranks, ghosts included, with those from one."""
    for shared, alone in zip(compute(WORLD), compute(SELF), strict=True):
        if isinstance(alone, float):
            assert shared == pytest.approx(alone, rel=2 * RTOL)
            continue
        expected = values_at(alone, shared.function_space.tabulate_dof_coordinates())
        gap = np.linalg.norm(shared.x.array - expected) / np.linalg.norm(alone.x.array)
        assert gap < 2 * RTOL, gap


def results(a, bcs=(), **options):
    L = dmm.SpectralOperator(a, bcs, rtol=RTOL, **options)
    V = a.arguments()[0].ufl_function_space()
    u = interpolate(V, lambda x: np.cos(5 * x[0]) + x[1])
    u.x.array[V.dofmap.index_map.size_local :] = np.nan  # Stale ghosts are not read.
    smooth = L.solve(2 * u, 0.5, shift=2) if bcs else L.solve(L.apply(u, 1), 1.3)
    return [smooth, L.evolve(u, 0.7, 0.01), L.norm(u, 1)]


def with_boundary_values(V, **options):
    g = interpolate(V, lambda x: x[0] * x[1])
    return results(laplacian(V), [fem.dirichletbc(g, boundary_dofs(V))], **options)


def check_operators():
    assert_agree(lambda comm: with_boundary_values(lopsided(6, comm, 2)))
    assert_agree(lambda comm: results(laplacian(square(10, comm=comm))))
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
    with pytest.raises(ValueError, match="seeds differ between ranks"):
        field.sample(WORLD.rank)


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


check_operators()
check_a_scattered_partition()
check_fields()
check_errors()
print("done")
