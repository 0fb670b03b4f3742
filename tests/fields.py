"""Spaces of every kind, and Matérn fields from dense matrices, for the fields' tests."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from operators import SELF, Dense, curved, disc, sphere, values_at
from scipy import special

TILTED = np.array([[1.0, 0.5], [0.5, 0.7]])


def matern(nu, r):
    """The correlation at r length scales."""
    z = np.sqrt(2 * nu) * np.maximum(r, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z)


def box(dim, n, kind=None):
    make = dmesh.create_unit_interval, dmesh.create_unit_square, dmesh.create_unit_cube
    return make[dim - 1](SELF, *[n] * dim, *([dmesh.CellType[kind]] if kind else []))


def variance(field, point):
    return values_at(field.covariance(point), point)[0]


def shuffled(mesh):
    """The same mesh of simplices, with its cells and their vertices in another order."""
    random, cells = np.random.default_rng(0), mesh.geometry.dofmaps[0].astype(np.int64)
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    return dmesh.create_mesh(SELF, random.permuted(random.permutation(cells), axis=1), domain, x)


def small_space(name):
    def bent(x):
        return x + 0.2 * np.roll(x, 1, axis=1) * x + 0.1 * np.roll(x, 1, axis=1) ** 2

    def warped(dim, kind):
        mesh = box(dim, 2, kind)
        mesh.geometry.x[:, :dim] = bent(mesh.geometry.x[:, :dim])
        return mesh

    match name:
        case "intervals":
            return fem.functionspace(box(1, 5), ("Lagrange", 3))
        case "triangles":
            return fem.functionspace(shuffled(warped(2, "triangle")), ("Lagrange", 3))
        case "quadrilaterals":
            return fem.functionspace(warped(2, "quadrilateral"), ("Lagrange", 2))
        case "hexahedra":
            return fem.functionspace(warped(3, "hexahedron"), ("Lagrange", 1))
        case "prisms":
            return fem.functionspace(warped(3, "prism"), ("Lagrange", 1))
        case "curved triangles":
            return fem.functionspace(disc(2), ("Lagrange", 2))
        case "curved tetrahedra":
            return fem.functionspace(curved(box(3, 1), bent, 3), ("Lagrange", 2))
        case "curved surface":
            mesh = curved(sphere(1), lambda x: x / np.linalg.norm(x, axis=1, keepdims=True), 3)
            return fem.functionspace(mesh, ("Lagrange", 2))
    # Its unknowns are moments on edges, which change sign with the edge's direction.
    moments = basix.LagrangeVariant.legendre, basix.DPCVariant.legendre
    return fem.functionspace(
        warped(2, "quadrilateral"), basix.ufl.element("serendipity", "quadrilateral", 3, *moments)
    )


SPACES = [
    *("intervals", "triangles", "quadrilaterals", "hexahedra", "prisms", "serendipity"),
    *("curved triangles", "curved tetrahedra", "curved surface"),
]


def basis_at(V, points, cells):
    """The matrix of the basis at points, from DOLFINx's own evaluation."""
    function, values = fem.Function(V), []
    x = np.pad(points, [(0, 0), (0, 3 - len(points[0]))])
    for row in np.eye(len(function.x.array)):
        function.x.array[:] = row
        values.append(function.eval(x, np.array(cells, np.int32)).ravel())
    return np.array(values).T


def dense_root(V, nu, length, sigma, A=None, bcs=()):
    """The operator, and R with the covariance R Rᵀ. Parameters take an x of UFL or of NumPy."""
    u, v, d = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh.topology.dim
    x = ufl.SpatialCoordinate(V.mesh)
    nodes = V.tabulate_dof_coordinates().T if V.element.interpolation_ident else None
    flux = ufl.as_matrix(A(x)) * ufl.grad(u) if A else ufl.grad(u)
    reaction = fem.Constant(V.mesh, 2.0 * nu) / length(x) ** 2
    exact = Dense((ufl.dot(flux, ufl.grad(v)) + reaction * u * v) * ufl.dx, bcs)
    volume = np.array([np.linalg.det(A(point)) for point in nodes.T]) if A else 1
    tau = sigma(nodes) * (np.sqrt(2 * nu) / length(nodes)) ** nu * volume**0.25
    tau *= (4 * np.pi) ** (d / 4) * np.sqrt(special.poch(nu, d / 2))
    root = np.reshape(tau, (-1, 1)) * exact.vectors * exact.values ** -(nu / 2 + d / 4)
    return exact, root
