"""With any KSP of the user's, SpectralOperator meets rtol or raises."""

import pytest
import ufl
from dolfinx import fem
from operators import Dense, dense, interpolate, laplacian, mass, square, zero_boundary
from petsc4py import PETSc

import dolfinx_multimesh as dmm

pytestmark = pytest.mark.filterwarnings("error")
MUMPS = "pc_type=cholesky pc_factor_mat_solver_type=mumps"


def parsed(text):
    if "mumps" in text and not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("needs MUMPS")
    if "pc_precision" in text and PETSc.Sys.getVersion() < (3, 25):
        pytest.skip("needs PETSc 3.25")
    return {key: value or None for key, _, value in (x.partition("=") for x in text.split())}


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
@pytest.mark.parametrize(
    "options",
    [
        f"{MUMPS} pc_precision=single",
        f"{MUMPS} pc_precision=single ksp_type=cg",
        "pc_type=jacobi ksp_max_it=25 ksp_converged_maxits",
        "pc_type=gamg ksp_max_it=2 ksp_converged_maxits",
        "pc_type=gamg ksp_type=preonly",
        "pc_type=icc ksp_type=richardson ksp_norm_type=none ksp_max_it=40",
        "pc_type=jacobi ksp_atol=1e-3",
        "pc_type=ilu ksp_type=gmres ksp_diagonal_scale",
    ],
)
def test_inexact_solvers_are_corrected(options, rtol):
    V, settings = square(12), {"rtol": rtol, "petsc_options": parsed(options)}
    u = dmm.SpectralOperator(laplacian(V) + mass(V), **settings).solve(1.0, 0.5)
    assert u.x.array == pytest.approx(1, abs=2 * rtol)  # It is rtol in the mean square.
    exact = dense("zero flux")
    L, x = dmm.SpectralOperator(exact.a, **settings), exact.data("rough")
    for s in 0.5, 1:
        assert exact.error(L.solve(exact.function(x), s), exact.solve(x, s)) < rtol


@pytest.mark.parametrize(
    "options",
    [
        "pc_type=jacobi ksp_max_it=10 ksp_converged_maxits",
        "pc_type=ilu ksp_type=preonly",
        "pc_type=sor ksp_type=richardson ksp_norm_type=none ksp_max_it=20",
        "pc_type=icc ksp_convergence_test=skip ksp_max_it=3",
        "pc_type=jacobi ksp_atol=1e3",
        "pc_type=gamg mg_levels_ksp_max_it=0",  # Singular: CG sees no residual after one step.
        "pc_type=lu pc_factor_shift_type=nonzero pc_factor_zeropivot=0.9",
    ],
)
def test_solvers_that_cannot_meet_rtol_are_refused(options):
    V = square(24)
    with pytest.raises(RuntimeError, match="puts rtol out of reach"):
        dmm.SpectralOperator(laplacian(V) + mass(V), petsc_options=parsed(options))


def test_a_mode_that_the_residual_hides():
    """An inclusion that nearly floats: a loose KSP misses its mode, and a tight one finds it."""
    V = square(12)
    weak = interpolate(
        fem.functionspace(V.mesh, ("DG", 0)),
        lambda x: 1 - (1 - 1e-7) * (abs(x[:2] - 0.5).max(axis=0) // (1 / 6) == 1),
    )
    gradients = ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))
    exact = Dense(weak * ufl.inner(*gradients) * ufl.dx, zero_boundary(V))

    def solve(options):
        L = dmm.SpectralOperator(exact.a, exact.bcs, rtol=1e-5, petsc_options=parsed(options))
        return L.solve(exact.function(exact.data("rough")), 0.5)

    for options in "pc_type=jacobi", "pc_type=lu", "pc_type=icc ksp_rtol=1e-10":
        assert exact.error(solve(options), exact.solve(exact.data("rough"), 0.5)) < 1e-5
    with pytest.raises(RuntimeError, match="puts rtol out of reach"):
        solve("pc_type=jacobi ksp_rtol=1e-2")
