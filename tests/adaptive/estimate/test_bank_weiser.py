"""The compiled local problems against the paper's strong form, assembled from UFL."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.estimate import on_union
from dolfinx_multimesh.adaptive.estimate.enrichment import pieces
from dolfinx_multimesh.adaptive.forest import export, reference


def solved_term(mesh, degree, enrichment, b, c, f, **data):
    problem = dmm.FractionalProblem(mesh, 0.5, f, degree=degree, **data)
    scheme = dmm.RationalScheme(0.5, [1.0], [b], [c])
    steps = dmm.Multimesh(problem, scheme=scheme, enrichment=enrichment, estimator="union")
    steps.solve()
    w = steps.terms()[0].solution()
    return w, steps.indicators()[0][w.function_space.mesh.topology.original_cell_index]


def local_norms(space, cells, tying, nodes, a, load):
    """Solve in `space`, on each group of `cells`, for functions that vanish at the `nodes`."""
    e, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    matrix, mass = (fem.assemble_matrix(fem.form(x)).to_scipy() for x in (a(e, v), e * v * ufl.dx))
    rhs, norms = fem.assemble_vector(fem.form(load(v))).array, []
    for group, at_nodes in zip(cells, nodes, strict=True):
        dofs = space.dofmap.list[group].ravel()
        basis = scipy.linalg.null_space(np.vstack([tying(dofs), at_nodes]), rcond=1e-9)
        block = np.ix_(dofs, dofs)
        x = basis @ np.linalg.solve(basis.T @ matrix[block] @ basis, basis.T @ rhs[dofs])
        norms.append(np.sqrt(x @ mass[block] @ x))
    return norms


def source(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return 1 + x[0] * x[1]


@pytest.mark.parametrize(
    ("dim", "degree", "varying"),
    [(2, 1, False), (2, 2, True), (2, 3, False), (3, 1, True), (3, 2, False), (3, 3, False)],
)
def test_p_enrichment_with_a_matrix_a_reaction_and_zero_flux(dim, degree, varying):
    def coefficients(mesh):
        x = ufl.SpatialCoordinate(mesh)
        # The trace is constant, so the two sides of a facet count equally.
        return ufl.as_matrix((np.eye(dim) + 0.3).tolist()), 2 + x[0] if varying else 2.0

    def left(x):
        return x[0] < 1e-9

    b, c, coarse = 0.03, 0.7, box(dim, 5 - dim, "unstructured")
    A, reaction = coefficients(coarse)
    data = {"diffusion": A, "reaction": reaction, "dirichlet": left}
    w, indicators = solved_term(coarse, degree, "p", b, c, source(coarse), **data)

    mesh = w.function_space.mesh
    (A, reaction), n = coefficients(mesh), ufl.FacetNormal(mesh)
    fixed = dmesh.locate_entities_boundary(mesh, dim - 1, left)
    free = np.setdiff1d(dmesh.exterior_facet_indices(mesh.topology), fixed)
    ds = ufl.ds(mesh, subdomain_data=dmesh.meshtags(mesh, dim - 1, free, 1))
    flux, mean = b * A * ufl.grad(w), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    mean.interpolate(lambda x: 2 + varying * x[0])  # The local matrices take each cell's mean.

    def a(e, v):
        return (b * ufl.inner(A * ufl.grad(e), ufl.grad(v)) + (b * mean + c) * e * v) * ufl.dx

    def load(v):
        residual = source(mesh) - (b * reaction + c) * w + ufl.div(flux)
        jumps = ufl.jump(flux, n) * ufl.avg(v) * ufl.dS
        return residual * v * ufl.dx - jumps - ufl.dot(flux, n) * v * ds(1)

    space = fem.functionspace(mesh, ("DG", 2 * degree))
    at_nodes = space.element.basix_element.tabulate(0, reference.lagrange(dim, degree).points)
    cells, nodes = np.arange(len(indicators))[:, None], [at_nodes[0, :, :, 0]] * len(indicators)
    expected = local_norms(space, cells, lambda dofs: np.empty((0, len(dofs))), nodes, a, load)
    assert indicators == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_h_enrichment_on_a_mesh_of_the_pieces(dim, degree):
    # Cells that list their vertices in one order cut their shared faces alike.
    b, c, coarse = 0.03, 0.7, box(dim, 5 - dim)
    w, indicators = solved_term(coarse, degree, "h", b, c, source(coarse))
    parent = w.function_space.mesh
    corners = parent.geometry.x[parent.geometry.dofmaps[0], :dim]
    x = (reference.barycentric(pieces(dim)) @ corners[:, None]).reshape(-1, dim)
    points, cells = np.unique(x.round(12), axis=0, return_inverse=True)
    mesh = dmesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, dim + 1), export.domain(dim), points)
    groups = np.argsort(mesh.topology.original_cell_index).reshape(len(corners), -1)

    space = fem.functionspace(mesh, ("DG", degree))
    where, fine = space.tabulate_dof_coordinates(), fem.Function(space)
    hosts = np.empty(len(where), np.int32)
    hosts[space.dofmap.list[groups]] = np.arange(len(groups))[:, None, None]
    fine.x.array[:] = w.eval(where, hosts)[:, 0]

    def tying(dofs):  # Continuity within the cell.
        same = np.abs(where[dofs, None] - where[dofs]).sum(axis=2) < 1e-9
        return np.eye(len(dofs)) - np.eye(len(dofs))[same.argmax(axis=1)]

    nodes = reference.barycentric(reference.lagrange(dim, degree).points)
    local = (nodes[:, 1:] - pieces(dim)[:, :1]) @ np.linalg.inv(
        pieces(dim)[:, 1:] - pieces(dim)[:, :1]
    )
    at_nodes = np.zeros((len(nodes), 2**dim, len(nodes)))
    for node, piece in enumerate(reference.barycentric(local).min(axis=2).argmax(axis=0)):
        at_nodes[node, piece] = space.element.basix_element.tabulate(0, local[piece, [node]])[
            0, 0, :, 0
        ]

    def a(e, v):
        return (b * ufl.inner(ufl.grad(e), ufl.grad(v)) + c * e * v) * ufl.dx

    def load(v):
        residual = source(mesh) - c * fine + b * ufl.div(ufl.grad(fine))
        jumps = b * ufl.jump(ufl.grad(fine), ufl.FacetNormal(mesh)) * ufl.avg(v) * ufl.dS
        return residual * v * ufl.dx - jumps

    constraints = [at_nodes.reshape(len(nodes), -1)] * len(groups)
    assert indicators == pytest.approx(
        local_norms(space, groups, tying, constraints, a, load), rel=1e-6
    )


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_lumping_terms_does_not_change_the_union_estimate(dim, degree, varying, monkeypatch):
    mesh = box(dim, 2)
    diffusion = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where(x[0] < 0.5, 1, 7))
    data = {"diffusion": diffusion, "reaction": source(mesh) if varying else 2.0}
    problem = dmm.FractionalProblem(
        mesh, 0.5, source(mesh), degree=degree, dirichlet=lambda x: x[1] == 0, **data
    )
    options = {"scheme": dmm.sinc(0.5, kappa=0.35), "estimator": "union", "max_iterations": 4}

    def estimates():
        return [r.history[-1].union_estimate for r in problem.iterate(1e-12, **options)]

    with pytest.warns(dmm.ConvergenceWarning):
        lumped = estimates()
        monkeypatch.setattr(on_union, "_NEGLIGIBLE", 0)
        assert lumped == pytest.approx(estimates(), rel=1e-5)


def test_on_the_first_mesh_the_union_estimate_is_that_of_the_single_mesh():
    """There the terms' own local problems are summed, with no lumping and no transfer."""
    problem = dmm.FractionalProblem(box(2, 3, "unstructured"), 0.5, 1.0)
    first = [
        next(problem.iterate(1e-3, strategy=strategy, **dmm.cases.paper_settings(0.5)))
        for strategy in ("multimesh", "single")
    ]
    assert first[0].error_estimate == pytest.approx(first[1].error_estimate, rel=1e-5)
