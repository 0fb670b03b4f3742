import numpy as np
import pytest
import scipy.linalg

from benchmarks.exact import BoxSolution, One, l2_error
from benchmarks.peers.discrete import solve_discrete
from benchmarks.peers.ex33 import find_ex33, run_ex33
from benchmarks.peers.plain import solve_plain
from benchmarks.peers.uniform import uniform_system


def test_discrete_power_matches_a_dense_eigendecomposition():
    with uniform_system(1.0, 8, 2, 2) as system:
        values, vectors = scipy.linalg.eigh(system.stiffness[:, :], system.mass[:, :])
        dense = vectors @ (values**-0.33 * (system.load.array_r @ vectors))
    assert solve_discrete(0.33, 1.0, 8, 2).x.array == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize("s", [0.1, 0.5, 0.9])
def test_plain_script_keeps_its_share_of_the_tolerance(s):
    difference = solve_plain(s, 1.0, 32, 2, 1e-4).x.array - solve_discrete(s, 1.0, 32, 2).x.array
    assert np.sqrt(np.mean(difference**2)) < 0.35e-4


def test_uniform_meshes_converge_at_the_rate_of_the_boundary_layer():
    exact = BoxSolution(0.5, [(1.0, (One(), One()))], (0, 0), (1, 1))
    coarse, fine = (l2_error(solve_discrete(0.5, 1.0, side, 2), exact) for side in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(2 * 0.5 + 0.5, abs=0.05)


@pytest.mark.skipif(find_ex33() is None, reason="mfem is not installed")
@pytest.mark.parametrize("dim", [2, 3])
def test_ex33_solves_on_the_requested_space(dim):
    run = run_ex33(0.5, 2, 1, dim=dim, coarse=2)
    assert run.dofs == 9**dim
    assert run.seconds > 0
    assert 1e6 < run.peak_bytes < 1e8


def test_ex33_refuses_a_power_that_it_would_replace():
    with pytest.raises(ValueError, match="supports only"):
        run_ex33(0.7, 1, 1)


def test_ngsolve_on_the_disc_converges_and_its_error_is_measured():
    pytest.importorskip("ngsolve")
    from benchmarks.exact import BallSolution
    from benchmarks.peers.hp import disc_error, solve_disc
    from dolfinx_multimesh.rational import size_scheme

    exact = BallSolution(0.5, 2)
    u = solve_disc(5, 3, 0.25, size_scheme("bura", 0.5, 1e-6, exact.lambda_min))
    assert disc_error(u, exact) < 1e-4
    assert disc_error(u, lambda x: 0 * x[0]) == pytest.approx(exact.norm, abs=1e-4)
