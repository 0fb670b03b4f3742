"""Forms on every kind of cell, and their dense eigendecompositions, for the operator's tests."""

from mpi4py import MPI

# isort: split
from functools import cache

import basix.ufl
import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial import KDTree
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

SELF = MPI.COMM_SELF


def laplacian(V):
    return inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx


def mass(V):
    return inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx


def boundary_dofs(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(V, topology.dim - 1, dmesh.exterior_facet_indices(topology))


def zero_boundary(V):
    return [fem.dirichletbc(np.zeros(V.value_shape), boundary_dofs(V), V)]


def interpolate(V, f):
    function = fem.Function(V)
    function.interpolate(f)
    return function


def l2(expression, mesh):
    local = fem.assemble_scalar(fem.form(inner(expression, expression) * dx(mesh)))
    return mesh.comm.allreduce(local) ** 0.5


def values_at(u, points):
    """The values at nodes of the space."""
    nodes = u.function_space.tabulate_dof_coordinates()
    points = np.atleast_2d(points)
    distances, found = KDTree(nodes[:, : points.shape[1]]).query(points)
    assert distances.max(initial=0) < 1e-12
    return u.x.array[found]


def square(n, degree=1, comm=SELF, **options):
    return fem.functionspace(dmesh.create_unit_square(comm, n, n, **options), ("Lagrange", degree))


def curved(flat, move, gdim=2):
    """The quadratic mesh whose nodes are those of a serial `flat` one, moved."""
    V = fem.functionspace(flat, ("Lagrange", 2))
    element = basix.ufl.element("Lagrange", flat.basix_cell(), 2, shape=(gdim,))
    points = move(V.tabulate_dof_coordinates())[:, :gdim]
    return dmesh.create_mesh(SELF, V.dofmap.list.astype(np.int64), ufl.Mesh(element), points)


def disc(n):
    def move(x):
        p, q = 2 * x[:, 0] - 1, 2 * x[:, 1] - 1
        return np.column_stack([p * np.sqrt(1 - q**2 / 2), q * np.sqrt(1 - p**2 / 2)])

    crossed = dmesh.DiagonalType.crossed
    return curved(dmesh.create_unit_square(SELF, n, n, diagonal=crossed), move)


def sphere(n, comm=SELF):
    """Flat triangles from the surface of a cube, with n squares to an edge."""
    cube = dmesh.create_box(SELF, [[-1, -1, -1], [1, 1, 1]], [n, n, n])
    cube.topology.create_connectivity(2, 3)
    corners = dmesh.entities_to_geometry(cube, 2, dmesh.exterior_facet_indices(cube.topology))
    used, cells = np.unique(corners, return_inverse=True)
    points = np.tan(np.pi / 4 * cube.geometry.x[used])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    keep = None if comm.rank == 0 else 0
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return dmesh.create_mesh(comm, cells.astype(np.int64)[:keep], element, points[:keep])


def twins(comm=SELF):
    """Two unconnected copies of a square, in the same place."""
    one = square(4).mesh.geometry
    cells = np.vstack([one.dofmaps[0], one.dofmaps[0] + len(one.x)]).astype(np.int64)
    keep, points = None if comm.rank == 0 else 0, np.tile(one.x[:, :2], (2, 1))
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return dmesh.create_mesh(comm, cells[:keep], element, points[:keep])


def interior_penalty(V, penalty=20.0):
    u, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    n, weight = ufl.FacetNormal(mesh), fem.Constant(mesh, penalty) / ufl.CellDiameter(mesh)
    flux = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
    return laplacian(V) + (avg(weight) * jump(u) * jump(v) - flux) * dS


def elasticity(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return (2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + ufl.div(u) * ufl.div(v)) * dx


def build(name):
    """Return a form and its Dirichlet conditions."""
    triangles = dmesh.create_unit_square(SELF, 6, 6)
    match name:
        case "interval":
            V = fem.functionspace(dmesh.create_unit_interval(SELF, 60), ("Lagrange", 1))
        case "triangles":
            V = square(12)
        case "quadrilaterals":
            V = square(6, 2, cell_type=dmesh.CellType.quadrilateral)
        case "tetrahedra" | "hexahedra":
            kind = dmesh.CellType.tetrahedron if name == "tetrahedra" else dmesh.CellType.hexahedron
            V = fem.functionspace(dmesh.create_unit_cube(SELF, 6, 6, 5, kind), ("Lagrange", 1))
        case "curved":
            V = fem.functionspace(disc(4), ("Lagrange", 2))
        case "graded":
            V = square(12)
            V.mesh.geometry.x[:] **= 3
        case "surface":
            return laplacian(fem.functionspace(sphere(5), ("Lagrange", 1))), []
        case "zero flux":
            return laplacian(square(12)), []
        case "Robin":
            V = square(12)
            return laplacian(V) + ufl.TrialFunction(V) * ufl.TestFunction(V) * ds, []
        case "interior penalty":
            return interior_penalty(fem.functionspace(triangles, ("DG", 1))), []
        case "boundary values":
            V = square(12)
            g = interpolate(V, lambda x: np.exp(x[0]) * (1 + x[1] ** 2))
            return laplacian(V), [fem.dirichletbc(g, boundary_dofs(V))]
        case "elasticity":
            V = fem.functionspace(triangles, ("Lagrange", 2, (2,)))
            return elasticity(V), zero_boundary(V)
        case "one component fixed":
            V = fem.functionspace(triangles, ("Lagrange", 2, (2,)))
            return laplacian(V), [fem.dirichletbc(0.5, boundary_dofs(V.sub(0)), V.sub(0))]
        case "mixed":
            parts = [basix.ufl.element("Lagrange", "triangle", degree) for degree in (1, 2)]
            return laplacian(fem.functionspace(triangles, basix.ufl.mixed_element(parts))), []
        case "one component":
            return laplacian(fem.functionspace(triangles, ("Lagrange", 1, (1,)))), []
        case "bubbles":
            kinds = ("Lagrange", 1), ("Bubble", 3)
            parts = [basix.ufl.element(name, "triangle", p, shape=(2,)) for name, p in kinds]
            return laplacian(fem.functionspace(triangles, basix.ufl.enriched_element(parts))), []
    return laplacian(V), zero_boundary(V)


class Dense:
    """The same operator from LAPACK's eigenvectors. Functions go in and out as arrays."""

    def __init__(self, a, bcs, m=None):
        self.a, self.bcs, self.V = a, bcs, a.arguments()[0].ufl_function_space()
        forms = a, mass(self.V) if m is None else m
        K, self.M = (fem.assemble_matrix(fem.form(x)).to_dense() for x in forms)
        self.lifting, free = np.zeros(len(K)), np.ones(len(K), bool)
        for bc in bcs:
            bc.set(self.lifting)
            free[bc.dof_indices()[0]] = False
        self.values, vectors = scipy.linalg.eigh(K[free][:, free], self.M[free][:, free])
        self.values[self.values < 1e-13 * self.values[-1]] = 0
        self.vectors = np.zeros((len(K), free.sum()))
        self.vectors[free] = vectors
        self.K, self.free = K, free
        self.lifting = self.lifted(self.lifting)

    def lifted(self, x):
        """The harmonic function with the values of x at the fixed unknowns."""
        x = x * ~self.free
        return x - self.vectors @ (self.powers(-1) * (self.vectors.T @ (self.K @ x)))

    def powers(self, s):
        return np.power(self.values, s, where=self.values > 0, out=0 * self.values + (s == 0))

    def of(self, factors, x):
        return self.vectors @ (factors * (self.vectors.T @ (self.M @ x)))

    def solve(self, f, s, shift=0):
        factors = 1 / (shift + self.values**s) if shift else self.powers(-s)
        return self.lifting + self.of(factors, f - shift * self.lifting)

    def apply(self, u, s):
        return self.of(self.powers(s), u - self.lifted(u) if self.lifting.any() else u)

    def evolve(self, u, s, t):
        return self.lifting + self.of(np.exp(-t * self.values**s), u - self.lifting)

    def norm(self, x):
        size = np.abs(x).max()
        return size * np.sqrt(x / size @ self.M @ (x / size))

    def error(self, function, exact):
        return self.norm(function.x.array - exact + 1e-300) / self.norm(exact)

    def function(self, x):
        function = fem.Function(self.V)
        function.x.array[:] = x
        return function

    def data(self, kind):
        """Rough or smooth values, with no part in the null space."""
        x = np.random.default_rng(0).standard_normal(len(self.M))
        if kind == "smooth":
            x = self.of(self.powers(-3), x)
        x = x - self.of(self.values == 0, x)
        return x / self.norm(x)


def times(matrix, x):
    """The product of a PETSc matrix and an array of the owned entries."""
    given, product = matrix.createVecs()
    given.array[:] = x
    matrix.mult(given, product)
    return product.array.copy()


@cache
def dense(name):
    return Dense(*build(name))
