"""The options of a solve, checked before any work starts."""

from dataclasses import dataclass, fields, replace
from typing import Any

from mpi4py import MPI

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.rational import RationalScheme


@dataclass(frozen=True)
class Options:
    """The arguments of `FractionalProblem.solve`, which documents them."""

    tol: float | None = None
    rtol: float | None = None
    scheme: str | RationalScheme = "bura"
    strategy: str = "multimesh"
    refinement: str = "forest"
    enrichment: str = "p"
    estimator: str = "summed"
    theta: float | None = None
    check_every: int = 1
    max_iterations: int = 200
    max_dofs: int | None = None
    progress: bool | None = None
    layers: bool | None = None

    def __post_init__(self) -> None:
        def store(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if self.tol is not None:
            if self.rtol is not None:
                raise ValueError("give one tolerance, tol or rtol, not both")
            store("tol", checks.positive("tol", self.tol))
        else:
            store("rtol", 1e-3 if self.rtol is None else checks.positive("rtol", self.rtol))
            if self.rtol is not None and self.rtol >= 1:
                raise ValueError(f"rtol must be below 1, not {self.rtol}")
        if not isinstance(self.scheme, str | RationalScheme):
            kind = type(self.scheme).__name__
            raise TypeError(f"scheme must be 'bura', 'sinc' or a RationalScheme, not {kind}")
        if isinstance(self.scheme, str):
            checks.choice("scheme", self.scheme, ("bura", "sinc"))
        checks.choice("strategy", self.strategy, ("multimesh", "single", "uniform"))
        checks.choice("refinement", self.refinement, ("forest", "plaza"))
        checks.choice("enrichment", self.enrichment, ("p", "h"))
        checks.choice("estimator", self.estimator, ("summed", "union", "triangle"))
        if self.theta is not None:
            store("theta", checks.positive("theta", self.theta, at_most=1))
        store("check_every", checks.count("check_every", self.check_every))
        store("max_iterations", checks.count("max_iterations", self.max_iterations))
        if self.max_dofs is not None:
            store("max_dofs", checks.count("max_dofs", self.max_dofs))
        if self.layers not in (None, True, False):
            raise TypeError(f"layers must be True, False or None, not {self.layers!r}")
        if self.layers and self.estimator != "summed":
            raise ValueError(
                f"layers need the summed estimator: the {self.estimator} one is wrong on thin cells"
            )
        if self.progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {self.progress!r}")

    def wants_layers(self, degree: int) -> bool:
        """Return whether a given degree is to get the layers that it needs."""
        if self.layers is None:
            return degree > 3 and self.estimator == "summed"
        return self.layers


def checked_options(comm: MPI.Comm, s: float, **arguments: Any) -> Options:
    """Return the options for a problem of the power s, or raise on all ranks. Collective."""
    with shared_errors(comm):
        if unknown := set(arguments) - {field.name for field in fields(Options)}:
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        options = Options(**arguments)
        if isinstance(options.scheme, RationalScheme) and abs(options.scheme.s - s) > 1e-14:
            raise ValueError(f"the scheme is for s = {options.scheme.s}, the problem has {s}")
    require_same(comm, "the options", replace(options, progress=None))
    return options
