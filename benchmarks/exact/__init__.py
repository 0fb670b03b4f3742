"""Exact solutions of ``L^s u = f`` that share no code with the solver, and the true L2 error."""

from .box import DIRICHLET, ZERO_FLUX, BoxSolution
from .case_two import CaseTwoSolution
from .error import l2_error
from .profiles import Gaussian, Mode, One, Step
from .sector import SectorSolution

__all__ = [
    "DIRICHLET",
    "ZERO_FLUX",
    "BoxSolution",
    "CaseTwoSolution",
    "Gaussian",
    "Mode",
    "One",
    "SectorSolution",
    "Step",
    "l2_error",
]
