"""Schemes on request: by their own parameter, or from a tolerance."""

from . import checks
from .poles import inverse, relative_tolerance, rescaled
from .quadrature import bonito_pasciak, sized_sinc
from .scheme import RationalScheme


def sinc(
    s: float, kappa: float | None = None, *, tol: float | None = None, lambda_min: float = 1.0
) -> RationalScheme:
    """Return a sinc quadrature of λ^-s."""
    s = checks.power(s)
    if s == 1:
        return inverse()
    if kappa is not None:
        return bonito_pasciak(s, checks.positive("kappa", kappa))
    return size_scheme("sinc", s, checks.positive("tol", tol), lambda_min)


def bura(
    s: float, degree: int | None = None, *, tol: float | None = None, lambda_min: float = 1.0
) -> RationalScheme:
    """Return the best uniform rational approximation of λ^-s."""
    raise NotImplementedError


def size_scheme(kind: str, s: float, tol: float, lambda_min: float) -> RationalScheme:
    """Return a scheme with ``error(lambda_min) <= tol``, or else the best there is."""
    s = checks.power(s)
    if s == 1:
        return inverse()
    return rescaled(sized_sinc(s, relative_tolerance(s, tol, lambda_min)), lambda_min)
