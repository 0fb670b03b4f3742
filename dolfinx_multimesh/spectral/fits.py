"""The chains of a calculus, the same on all ranks. Fitting is collective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.threads import one_thread
from dolfinx_multimesh.rational import chain
from dolfinx_multimesh.rational.symbol import Factors, Symbol, factorise


def resolvent(lam: Floats, s: float, shift: float) -> Floats:
    """Return 1 / (shift + λ^s), which is fitted to a relative error."""
    return 1 / (shift + lam**s)


def decay(lam: Floats, s: float, t: float) -> Floats:
    """Return exp(-t λ^s) over its largest value."""
    return np.exp(-t * (lam**s - lam.min() ** s))


def _on_root(comm: Any, fit: Callable[[], Any]) -> Any:
    """Fit on one rank, since round-off could lead others to other links."""
    with shared_errors(comm), one_thread():
        fitted = fit() if comm.rank == 0 else None
    return comm.bcast(fitted)


def of_symbol(comm: Any, poles: Floats, g: Symbol, tol: float) -> Factors:
    """Return the best factors of the user's g that were found."""
    return _on_root(comm, partial(factorise, g, poles, tol))


def of_formula(
    comm: Any,
    lower: float,
    upper: float,
    count: int,
    function: Callable[[Floats, float, float], Floats],
    s: float,
    parameter: float,
    tol: float,
) -> chain.Chain:
    """Return a chain with `count` poles for `resolvent` or `decay`, or raise."""
    poles = chain.zolotarev_poles(lower, upper, count)
    fit = partial(chain.fit, lambda lam: function(lam, s, parameter), lower, upper, poles, tol)
    links = _on_root(comm, partial(fit, relative=function is resolvent))
    if not links.error <= max(tol, 10 * chain.SMALLEST_ERROR):
        raise RuntimeError(
            f"no scheme with {len(poles)} poles reaches an error of {tol:.0e} on the spectrum from "
            f"{lower:.1e} to {upper:.1e}. The best has {links.error:.0e}: ask for a larger rtol."
        )
    return links
