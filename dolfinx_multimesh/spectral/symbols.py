"""The user's g: its values on the spectrum, and their checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.rational.symbol import Symbol, grid
from dolfinx_multimesh.spectral.pencil import Pencil
from dolfinx_multimesh.spectral.spectrum import Spectrum


@dataclass(frozen=True)
class Sampled:
    """A function on the positive eigenvalues, if there are any, and its value on the null space."""

    positive: Symbol | None
    at_zero: float


def sample(pencil: Pencil, spectrum: Spectrum | None, g: Any, *, inverse: bool = False) -> Sampled:
    """Return g, or 1 / g, as rank 0 finds it. Collective."""
    comm, null = pencil.comm, min(len(pencil.null), 1)
    lam = np.append(np.zeros(null), grid(spectrum.lower, spectrum.upper) if spectrum else [])
    with shared_errors(comm):
        own = _values(g, lam)
    values = comm.bcast(own)
    if pencil.largest(np.abs(own - values) > 1e-12 * np.abs(values) + 1e-300):
        raise ValueError("the values of g differ between ranks; all must give the same")
    if inverse:
        values = 1 / values
        crossing = np.diff(np.sign(values), prepend=np.sign(values[:1])).astype(bool)
        crossing[: null + 1] = False
        if (bad := crossing | np.isinf(values)).any():
            raise ValueError(f"g has no inverse, since it is zero {_where(lam, bad)}")
    positive = Symbol.of(lam[null:], values[null:]) if spectrum else None
    return Sampled(positive, values[0] if null else 0.0)


def _values(g: Any, lam: Floats) -> Floats:
    if not callable(g):
        raise TypeError(f"g must be a callable on an array of eigenvalues, not {type(g).__name__}")
    values = checks.real_array("the values of g", g(lam.copy()))
    if values.shape not in ((), lam.shape):
        raise ValueError(
            f"g must return one value for each eigenvalue, but for the shape {lam.shape} it "
            f"returned the shape {values.shape}"
        )
    values = np.broadcast_to(values, lam.shape).copy()
    if (bad := ~np.isfinite(values)).any():
        raise ValueError(f"g is not finite {_where(lam, bad)}")
    return values


def _where(lam: Floats, bad: Any) -> str:
    first, last = lam[bad][[0, -1]]
    if first == 0:
        return (
            "at λ = 0, the eigenvalue of the constants. Give it another value there, as by "
            "np.where(lam > 0, ..., 1), or add a reaction or a Dirichlet condition to the operator"
        )
    place = f"at λ = {first:.4g}" if first == last else f"from λ = {first:.4g} to {last:.4g}"
    return f"{place}. The spectrum is bounded by {lam[lam > 0][0]:.4g} and {lam[-1]:.4g}"
