"""What is said before the terms are solved, when a plan does not fit."""

import re
import warnings
from dataclasses import replace

import pytest
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.common import memory


def first_warning(problem, monkeypatch, **options):
    """Return it. No term may be solved before."""
    with monkeypatch.context() as patch, warnings.catch_warnings(action="error"):
        patch.delattr(Family, "solve")
        with pytest.raises(dmm.ConvergenceWarning) as caught:
            problem.solve(**options)
    return str(caught.value)


@pytest.mark.parametrize(("dim", "name", "limit"), [(2, "tol", 5000), (3, "rtol", 20_000)])
def test_the_tolerance_that_is_offered_fits(dim, name, limit, monkeypatch):
    problem = dmm.FractionalProblem(box(dim, 3), 0.3, 1.0, degree="auto")
    message = first_warning(problem, monkeypatch, max_dofs=limit, **{name: 1e-7})
    assert f"max_dofs={limit}" in message
    offered = float(re.search(rf"About {name}=(\S+) would fit", message)[1])
    with warnings.catch_warnings(action="error"):
        result = problem.solve(max_dofs=limit, **{name: offered})
    assert result.converged and result.history[-1].dofs > limit / 3


def test_memory_limits_the_plan_whatever_max_dofs_is(monkeypatch):
    problem = dmm.FractionalProblem(box(3, 3), 0.3, 1.0, degree="auto")
    problem.internals = replace(problem.internals, memory=2e8)
    message = first_warning(problem, monkeypatch, rtol=1e-5, max_dofs=10**9)
    assert re.search(r"0\.2 GB of memory hold\. About rtol=\S+ would fit", message)


def test_a_first_mesh_beyond_the_memory_is_named(monkeypatch):
    problem = dmm.FractionalProblem(box(3, 8), 0.3, 1.0, degree=3)
    problem.internals = replace(problem.internals, memory=1e7)
    assert "coarser mesh or a lower degree" in first_warning(problem, monkeypatch)


def test_the_warning_points_at_the_call():
    with pytest.warns(dmm.ConvergenceWarning) as caught:
        dmm.FractionalProblem(box(2, 2), 0.1, 1.0, degree=4).solve(1e-7, max_dofs=500)
    assert "would fit" in str(caught[0].message) and caught[0].filename == __file__


def test_a_container_has_less_memory_than_its_machine(monkeypatch, tmp_path):
    (tmp_path / "unlimited").write_text("max\n")
    (tmp_path / "limited").write_text("1000000\n")
    monkeypatch.setattr(memory, "_LIMITS", [tmp_path / "absent", tmp_path / "unlimited"])
    assert 1e8 < memory.bytes_per_rank(MPI.COMM_SELF) < 1e15
    monkeypatch.setattr(memory, "_LIMITS", [tmp_path / "limited"])
    assert memory.bytes_per_rank(MPI.COMM_SELF) == 1e6
