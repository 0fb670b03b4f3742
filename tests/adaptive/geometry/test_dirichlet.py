"""Which facets the argument `dirichlet` names, and the warning where it does not settle that."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from benchmarks.shapes import SHAPES

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNSETTLED = "do not settle which facets.*array of the facets"


def count(mesh, dirichlet):
    problem = dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=dirichlet)
    return problem.internals.operator.dirichlet.sum()


def condition(mesh, where, degree=1):
    space, dim = fem.functionspace(mesh, ("Lagrange", degree)), mesh.topology.dim - 1
    facets = np.concatenate([dmesh.locate_entities_boundary(mesh, dim, part) for part in where])
    dofs = fem.locate_dofs_topological(space, dim, facets)
    return fem.dirichletbc(0.0, np.random.default_rng(0).permutation(np.tile(dofs, 2)), space)


def plane(axis, at):
    return lambda x: np.isclose(x[axis], at)


def on_floor(axis, sign):
    return lambda x: np.isclose(x[2], 0) & (sign * (x[axis] - 0.5) < 1e-9)


DOUBTFUL = {
    "two sides of a cube": (box(3, 2), [plane(0, 0), plane(1, 1)], 16),
    "a notch within one side": (box(3, 4), [on_floor(0, 1), on_floor(1, -1)], 24),
    "three sides of a strip": (
        dmesh.create_unit_square(MPI.COMM_SELF, 4, 1),
        [plane(0, 0), plane(1, 0), plane(1, 1)],
        9,
    ),
}


@pytest.mark.parametrize(("mesh", "where", "meant"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_nodes_that_take_in_further_facets_get_a_warning(mesh, where, meant):
    for dirichlet in condition(mesh, where), lambda x: np.any([part(x) for part in where], axis=0):
        with pytest.warns(RuntimeWarning, match=UNSETTLED) as caught:
            assert count(mesh, dirichlet) > meant
        assert caught[0].filename == __file__
    assert count(mesh, condition(mesh, where, degree=2)) == meant
    assert count(mesh, [condition(mesh, [part]) for part in where]) == meant


@pytest.mark.parametrize(
    ("mesh", "where", "meant"),
    [
        (box(3, 2), [plane(0, 0), plane(1, 0), plane(2, 0)], 24),
        (box(3, 2), [lambda x: x[0] > -1], 48),
        (box(3, 4, "unstructured"), [plane(0, 0), plane(0, 1)], 64),
        (box(3, 4), [on_floor(0, 1)], 16),
        (box(2, 2), [plane(0, 0), plane(1, 1)], 4),
        (box(2, 4), [lambda x: x[0] < 0.6], 8),
        (SHAPES["polygonal ring"][1]()["mesh"], [lambda x: np.isclose(np.hypot(*x[:2]), 1)], 12),
    ],
)
def test_ordinary_parts_get_none(mesh, where, meant):
    assert count(mesh, condition(mesh, where)) == meant
    assert count(mesh, lambda x: np.any([part(x) for part in where], axis=0)) == meant


@pytest.mark.parametrize("dim", [2, 3])
def test_a_locator_that_picks_an_inner_line_is_told_so(dim):
    with pytest.warns(RuntimeWarning, match=r"inside the domain, as at \[0.5.*ignored"):
        count(box(dim, 4), lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 0.5))
