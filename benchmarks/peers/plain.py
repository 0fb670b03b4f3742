"""The fractional Laplacian as a FEniCSx user would script it: sinc quadrature, one uniform mesh."""

import numpy as np

from benchmarks.peers.uniform import Source, sweep, uniform_system

# isort: split
# The import above starts MPI, which must come before DOLFINx.
from dolfinx import fem


def solve_plain(
    s: float,
    f: Source,
    side: int,
    degree: int,
    tol: float,
    *,
    dim: int = 2,
    quadrature_degree: int | None = None,
) -> fem.Function:
    """Solve on the unit square or cube, with u = 0 on the boundary.

    Args:
        s: The power, in (0, 1).
        f: A number, or a callable on points of shape (3, n).
        side: Cells a side, which alone decide the finite element error.
        degree: The Lagrange degree.
        tol: The L2 error aimed at. The sinc quadrature gets a quarter of it, and CG a tenth.
        dim: 2 or 3.
        quadrature_degree: The degree of the rule for a callable f; by default ``2 * degree + 4``.
    """
    if not (0 < s < 1 and tol > 0):
        raise ValueError(f"sinc quadrature needs 0 < s < 1 and tol > 0, not {s} and {tol}")
    with uniform_system(f, side, degree, dim, quadrature_degree) as system:
        u = fem.Function(system.space)
        if system.source_norm == 0:
            return u
        relative = tol / system.source_norm
        a, b = sinc_terms(s, relative / 4, system.lambda_min)
        sizes = a / (1 + b * system.lambda_min)
        rtol = np.minimum(relative / (10 * len(a) * sizes), 1e-2)
        for weight, w in zip(a, sweep(system, b, rtol), strict=True):
            u.x.array[:] += weight * w
    return u


def sinc_terms(s: float, tol: float, lambda_min: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a and b with ``|Σ a / (1 + bλ) - λ^-s| <= tol`` for ``λ >= lambda_min``.

    This is the quadrature of Bonito and Pasciak (2015). Its step κ is the largest whose measured
    error is small enough, which needs fewer terms than the step from their bound.
    """
    eigenvalues = lambda_min * np.geomspace(1, 1e16, 400)
    for kappa in np.geomspace(1.5, 0.1, 100):
        below, above = np.ceil(np.pi**2 / (4 * kappa**2 * np.array([s, 1 - s])))
        # Beyond this exponent b would overflow.
        if 2 * kappa * above > 600:
            break
        b = np.exp(2 * kappa * np.arange(-below, above + 1))
        a = 2 * kappa * np.sin(np.pi * s) / np.pi * b**s
        if np.abs(a @ (1 / (1 + np.outer(b, eigenvalues))) - eigenvalues**-s).max() <= tol:
            return a, b
    raise ValueError(f"sinc quadrature cannot reach {tol} at s = {s} in double precision")
