"""The effect on u of the errors in integrating f.

The mean of f on a cell K errs at random, with a known `variance`. That is a load of the mass
|K| sqrt(variance), and the errors of different cells are independent. So in expectation

    q² = Σ_K variance_K |K|² Σ_j λ_j^-2s ψ_j(x_K)²,

summed over the eigenpairs that the cell's polynomials resolve. By Weyl's law, the sum of the ψ_j²
up to λ is N(λ) = |unit ball| (λ / A)^(dim/2) / (2π)^dim. With t = log(N / N(λ_min)), the inner
sum is

    λ_min^-2s (first + N(λ_min) (1 + ∫_0^span exp((1 - 4s / dim) t) dt)),

where N reaches the polynomials' number per volume at t = span. Over many eigenfunctions the norm is
close to its mean. Along the first it is a single draw, so `first` counts three standard deviations
of it, at the peak ψ² = 2^dim / |Ω| that it has in a box.
"""

from math import pi

import numpy as np
from scipy.special import exprel

from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.data.sampling import lattice_size
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.geometry.depths import depths
from dolfinx_multimesh.common.arrays import Floats, Ints

_DEVIATIONS = 3


def of_any_source(
    operator: Operator, s: float, forest: Forest, cut: Ints, polynomials: int, variance: Floats
) -> Floats:
    """Return each cell's share of q²."""
    return variance * _weights(operator, s, forest, cut, polynomials, 0)


def of_solution(
    operator: Operator,
    s: float,
    forest: Forest,
    cut: Ints,
    polynomials: int,
    variance: Floats,
    remainder: Floats,
) -> Floats:
    """Return the same for an f that is an earlier solution, whose roughness is at the wall.

    Within the distance d of that, ψ_j² is only about λ_j d² / A of its size elsewhere. Nor is the
    roughness a jump: the lattice does at least as well as random points do on the `remainder`.
    """
    diffusion = operator.least_diffusion[forest.origins(cut)]
    near = depths(forest, cut, operator.dirichlet) ** 2 * operator.lambda_min / diffusion
    anywhere, at_wall = (_weights(operator, s, forest, cut, polynomials, k) for k in (0, 1))
    random = np.where(np.isfinite(near), remainder / lattice_size(polynomials), np.inf)
    return np.minimum(variance, random) * np.minimum(anywhere, near * at_wall)


def _weights(
    operator: Operator, s: float, forest: Forest, cut: Ints, polynomials: int, k: int
) -> Floats:
    """Return |K|² Σ_j λ_j^-2s ψ_j² (λ_j / λ_min)^k."""
    dim, volumes, lowest = forest.dim, forest.largest_volumes(cut), operator.lambda_min
    diffusion = operator.least_diffusion[forest.origins(cut)]
    below = (lowest / diffusion) ** (dim / 2) / (4 * pi if dim == 2 else 6 * pi**2)
    resolved = polynomials / volumes
    span = np.log(np.maximum(resolved / below, 1))
    above = below * span * exprel((1 + (2 * k - 4 * s) / dim) * span)
    first = _DEVIATIONS**2 * 2**dim / forest.root_volumes.sum()
    return volumes**2 * lowest ** (-2 * s) * (first + np.minimum(below, resolved) + above)
