"""Exact solutions of ``L^s u = f`` that share no code with the solver, and the true L2 error."""

from benchmarks.exact.box import DIRICHLET, ZERO_FLUX, BoxSolution
from benchmarks.exact.case_two import CaseTwoSolution
from benchmarks.exact.error import l2_error
from benchmarks.exact.profiles import Gaussian, Mode, One, Step
from benchmarks.exact.radial import BallSolution, CoreSolution, HemisphereSolution, RingSolution
from benchmarks.exact.sector import SectorSolution
from benchmarks.exact.sphere import HarmonicsSolution, TwoCapsSolution

__all__ = [
    "DIRICHLET",
    "ZERO_FLUX",
    "BallSolution",
    "BoxSolution",
    "CaseTwoSolution",
    "CoreSolution",
    "Gaussian",
    "HarmonicsSolution",
    "HemisphereSolution",
    "Mode",
    "One",
    "RingSolution",
    "SectorSolution",
    "Step",
    "TwoCapsSolution",
    "l2_error",
]
