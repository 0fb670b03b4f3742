"""Schemes on request: by their own parameter, or from a tolerance."""

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.rational.poles import inverse, relative_tolerance, rescaled, smallest_error
from dolfinx_multimesh.rational.quadrature import bonito_pasciak, sized_sinc
from dolfinx_multimesh.rational.remez import best_approximation, lowest_degree
from dolfinx_multimesh.rational.scheme import RationalScheme


def sinc(
    s: float, kappa: float | None = None, *, tol: float | None = None, lambda_min: float = 1.0
) -> RationalScheme:
    """Return a sinc quadrature of λ^-s. Give either ``kappa`` or ``tol``.

    Args:
        s: The fractional power, in (0, 1]. For s = 1 the scheme is the one exact term.
        kappa: The step of Bonito and Pasciak's scheme, which does not depend on ``lambda_min``.
        tol: A bound of ``error(lambda_min)``, met with few terms by merging the rule's tails.
        lambda_min: A lower bound of the spectrum.

    Raises:
        ValueError: If an argument is out of range, or double precision does not reach ``tol``.
    """
    s, lambda_min = checks.positive("s", s, 1.0), checks.positive("lambda_min", lambda_min)
    if (kappa is None) == (tol is None):
        raise ValueError("give exactly one of kappa and tol")
    if kappa is not None:
        kappa = checks.positive("kappa", kappa)
        return inverse() if s == 1 else bonito_pasciak(s, kappa)
    tol = checks.positive("tol", tol)
    scheme = size_scheme("sinc", s, tol, lambda_min)
    if scheme.error(lambda_min) > tol:
        raise _out_of_reach(f"sinc quadrature with tol={tol:g}", s, lambda_min)
    return scheme


def bura(
    s: float, degree: int | None = None, *, tol: float | None = None, lambda_min: float = 1.0
) -> RationalScheme:
    """Return the best uniform rational approximation of λ^-s. Give either ``degree`` or ``tol``.

    Args:
        s: The fractional power, in (0, 1]. For s = 1 the scheme is the one exact term.
        degree: The number of poles, at least 1. One further term, the first, has b = 0.
        tol: A bound of ``error(lambda_min)``, met with the lowest degree.
        lambda_min: The approximation is best on λ >= lambda_min.

    Raises:
        ValueError: If an argument is out of range, or double precision does not reach ``degree``
            or ``tol``.
    """
    s, lambda_min = checks.positive("s", s, 1.0), checks.positive("lambda_min", lambda_min)
    if (degree is None) == (tol is None):
        raise ValueError("give exactly one of degree and tol")
    if degree is None:
        tol = checks.positive("tol", tol)
    else:
        degree = checks.count("degree", degree)
    if s == 1:
        return inverse()

    if tol is not None:
        request, unit = f"tol={tol:g}", lowest_degree(s, relative_tolerance(s, tol, lambda_min))
    else:
        assert degree is not None
        request, unit = f"degree={degree}", best_approximation(s, degree)
    if unit is None:
        raise _out_of_reach(f"BURA with {request}", s, lambda_min)
    return rescaled(unit, lambda_min)


def size_scheme(kind: str, s: float, tol: float, lambda_min: float) -> RationalScheme:
    """Return a scheme with ``error(lambda_min) <= tol``, or the best that double precision allows.

    Args:
        kind: ``"sinc"``, or ``"bura"``, which falls back to sinc where it misses.
        s: The fractional power, in (0, 1]. For s = 1 the scheme is the one exact term.
        tol: The wanted bound of the error. One that is too small, or 0, is no mistake: the caller
            has to count the result's own ``error(lambda_min)``.
        lambda_min: A lower bound of the spectrum.

    Returns:
        A scheme whose terms are sorted by rising b / c.
    """
    checks.choice("kind", kind, ("bura", "sinc"))
    s, lambda_min = checks.positive("s", s, 1.0), checks.positive("lambda_min", lambda_min)
    if isinstance(tol, bool) or tol != 0:  # A wanted error may underflow.
        tol = checks.positive("tol", tol)
    if s == 1:
        return inverse()
    goal = max(relative_tolerance(s, tol, lambda_min), smallest_error(s))
    unit = lowest_degree(s, goal) if kind == "bura" else None
    return rescaled(sized_sinc(s, goal) if unit is None else unit, lambda_min)


def _out_of_reach(request: str, s: float, lambda_min: float) -> ValueError:
    """Return the error for a request that double precision cannot meet."""
    return ValueError(
        f"{request} is out of reach in double precision: for s={s:g} and lambda_min={lambda_min:g} "
        f"the error cannot fall much below {smallest_error(s) * lambda_min**-s:.1e}"
    )
