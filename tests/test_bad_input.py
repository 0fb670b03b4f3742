"""Bad input is refused by name."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box

SQUARE, OTHER = box(2, 4), box(2, 4)
X = ufl.SpatialCoordinate(SQUARE)


def function(mesh, element=("Lagrange", 1), value=1.0, dtype=float):
    result = fem.Function(fem.functionspace(mesh, element), dtype=dtype)
    result.x.array[:] = value
    return result


def triangles(points, cells, degree=1, links=2):
    element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(points[0]),))
    return dmesh.create_mesh(
        MPI.COMM_SELF,
        np.array(cells),
        element,
        np.array(points, float),
        max_facet_to_cell_links=links,
    )


PROBLEMS = [
    *(({"s": s}, ValueError, "s must be in") for s in (0, -0.5, 1.01, np.nan)),
    *(({"s": s}, TypeError, "s must be a real") for s in ("0.5", 0.5j, None, True)),
    ({"degree": 0}, ValueError, "degree"),
    ({"degree": 9}, ValueError, "degree.*auto.*1 to 8"),
    ({"degree": "high"}, TypeError, "degree.*auto"),
    ({"degree": 1.5}, TypeError, "degree"),
    ({"mesh": "square"}, TypeError, "mesh"),
    ({"mesh": dmesh.create_unit_interval(MPI.COMM_SELF, 3)}, ValueError, "interval"),
    (
        {"mesh": dmesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, dmesh.CellType.prism)},
        ValueError,
        "prism",
    ),
    (
        {
            "mesh": triangles(
                [[0, 0], [1, 0], [0, 1], [0.1, 0.1], [0, 0.5], [0.5, 0]], [range(6)], 2
            )
        },
        ValueError,
        r"cell at \(.*\) is tangled",
    ),
    (
        {"mesh": triangles(np.eye(4, 3), [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])},
        ValueError,
        "closed surface.*reaction",
    ),
    (
        {"mesh": triangles([*np.eye(4, 3), [1, 1, 1]], [[0, 1, 2], [0, 1, 3], [0, 1, 4]], links=3)},
        ValueError,
        r"three or more cells share the edge at \[0.5 0.5 0. \]",
    ),
    ({"mesh": triangles(np.eye(3), [[0, 1, 2]]), "diffusion": np.eye(2)}, ValueError, r"\(3, 3\)"),
    ({"mesh": triangles([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]])}, ValueError, "zero volume"),
    *(
        ({"f": f}, ValueError, "f is not finite")
        for f in (
            np.nan,
            np.inf,
            function(SQUARE, value=np.nan),
            ufl.sqrt(X[0] - 0.5),
            lambda x: np.where(x[0] > 0.5, np.nan, 1),
        )
    ),
    *(
        ({"f": f}, ValueError, "shape")
        for f in ([1, 2], X, function(SQUARE, ("DG", 0, (2,))), lambda x: x, lambda x: x[0, :-1])
    ),
    *(
        ({"f": f}, TypeError, "complex")
        for f in (
            1j,
            1j * X[0],
            lambda x: 1j * x[0],
            function(SQUARE, dtype=complex),
            fem.Constant(SQUARE, 1j),
        )
    ),
    *(({"f": f}, TypeError, "f must be real") for f in ("x", None, lambda x: None)),
    ({"f": ufl.TestFunction(function(SQUARE).function_space)}, ValueError, "value at each point"),
    *(
        ({name: value}, ValueError, f"{name} lives on another mesh")
        for name in ("f", "diffusion", "reaction")
        for value in (
            function(OTHER),
            fem.Constant(OTHER, 1.0),
            X[0] + ufl.SpatialCoordinate(OTHER)[0],
        )
    ),
    *(
        ({"diffusion": A}, ValueError, "positive definite")
        for A in (0, -1, [[1, 2], [2, 1]], -np.eye(2), X[0] - 0.1, function(SQUARE, ("DG", 0), 0))
    ),
    ({"diffusion": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
    ({"diffusion": np.eye(3)}, ValueError, "shape"),
    *(({"reaction": c}, ValueError, "reaction.*negative") for c in (-1, lambda x: x[0] - 0.1)),
    ({"dirichlet": []}, ValueError, "singular"),
    ({"dirichlet": [], "reaction": 1e-13}, ValueError, "singular to working precision"),
    ({"dirichlet": lambda x: x[0] > 2}, ValueError, "singular"),
    (
        {"dirichlet": dmesh.locate_entities(SQUARE, 1, lambda x: x[0] == 0.5)},
        ValueError,
        "interior",
    ),
    ({"dirichlet": [10**6]}, ValueError, "out of range"),
    ({"dirichlet": [0.5]}, TypeError, "dirichlet"),
    ({"dirichlet": lambda x: x}, ValueError, "locator"),
    ({"lambda_min": 0}, ValueError, "lambda_min"),
    ({"petsc_options": "lu"}, TypeError, "petsc_options"),
    ({"form_compiler_options": {"scalar_type": complex}}, TypeError, "complex"),
]


@pytest.mark.parametrize(("arguments", "kind", "cause"), PROBLEMS)
def test_a_bad_problem(arguments, kind, cause):
    with pytest.raises(kind, match=cause):
        dmm.FractionalProblem(**({"mesh": SQUARE, "s": 0.5, "f": 1.0} | arguments))


def test_a_complex_build(monkeypatch):
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(TypeError, match="complex"):
        dmm.FractionalProblem(SQUARE, 0.5, 1.0)


@pytest.mark.parametrize("method", ["solve", "iterate"])
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        *(({"tol": tol}, ValueError) for tol in (0, -1, np.nan, np.inf)),
        *(({"rtol": rtol}, ValueError) for rtol in (0, 1)),
        *(({"theta": theta}, ValueError) for theta in (0, 1.5)),
        ({"tol": "small"}, TypeError),
        ({"tol": 1e-3, "rtol": 1e-3}, ValueError),
        *(
            ({name: "other"}, ValueError)
            for name in ("scheme", "strategy", "refinement", "enrichment", "estimator")
        ),
        ({"scheme": 3}, TypeError),
        ({"scheme": dmm.sinc(0.4, kappa=0.5)}, ValueError),
        *(({name: 0}, ValueError) for name in ("check_every", "max_iterations", "max_dofs")),
        ({"progress": "yes"}, TypeError),
        ({"tolerance": 1e-3}, TypeError),
    ],
)
def test_a_bad_option_is_refused_by_the_call_itself(method, options, kind):
    with pytest.raises(kind, match=next(iter(options))):
        getattr(dmm.FractionalProblem(SQUARE, 0.5, 1.0), method)(**options)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_max_it": 1, "pc_type": "none"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"pc_type": "no_such_thing"},
    ],
)
def test_a_failed_ksp_raises(options):
    with pytest.raises(RuntimeError, match="KSP"):
        dmm.FractionalProblem(SQUARE, 0.5, 1.0, petsc_options=options).solve()


def test_a_lambda_min_above_the_spectrum():
    with pytest.raises(ValueError, match="not a lower bound"):
        dmm.FractionalProblem(SQUARE, 0.5, 1.0, lambda_min=40).solve()


def test_a_locator_that_matches_nothing_warns():
    with pytest.warns(RuntimeWarning, match="matches no boundary facet"):
        dmm.FractionalProblem(SQUARE, 0.5, 1.0, reaction=1, dirichlet=lambda x: x[0] < -1)


@pytest.mark.parametrize("f", [1e-170, 1e160])
def test_a_source_whose_square_is_out_of_range(f):
    with pytest.raises(ValueError, match="scale it"):
        dmm.FractionalProblem(SQUARE, 0.5, f).solve()
