import json

import numpy as np
import pytest
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks import meshes
from benchmarks.exact import BallSolution, l2_error
from dolfinx_multimesh.cli import domains, main
from dolfinx_multimesh.cli.coefficients import coefficient


@pytest.mark.parametrize(("name", "dim", "tol"), [("disc", 2, 1e-5), ("ball", 3, 3e-3)])
def test_the_command_solves_on_the_true_shape(name, dim, tol, tmp_path, capsys):
    out = tmp_path / "out"
    line = f"solve {name} --s 0.5 --degree auto --tol {tol} --dirichlet boundary --output"
    assert main([*line.split(), str(out)]) == 0
    assert "warning" not in capsys.readouterr().err
    assert json.loads((out / "summary.json").read_text())["converged"]
    assert l2_error(dmm.read_solution(out), BallSolution(0.5, dim), scatter=0.03) < tol


def test_formulas_on_a_surface_may_use_z():
    data = domains._with_sides(meshes.hemisphere(1, 2, MPI.COMM_SELF), {})
    assert coefficient("source", ["2*z"], data)(np.array([[0.0], [0.8], [0.6]])) == [1.2]
