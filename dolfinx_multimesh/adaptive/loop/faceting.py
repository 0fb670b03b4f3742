"""The warning that straight facets stand for a curve, and the likely error of that.

The estimate covers the domain that the cells cover. The smooth domain's solution differs from that
by about the following, relative to ‖u‖. V is the volume, S the area of the wall on which u = 0, δ
and κ are those of `geometry/facets.py`, and λ = λ₀ + c is the lowest eigenvalue.

- The wall's layer moves by δ. On a half-line, with ℓ² = A / λ, Plancherel's theorem gives the
  square ``(2/π) δ² ∫ (1 + k²ℓ²)^-2s (1 + k²δ²)^-1 dk``, where the last factor stands for
  sinc²(kδ/2). That is integrated over the wall, and divided by V. For s < 1/4 it is of the order
  δ^(4s+1), but only where f does not vanish.
- The eigenvalue moves, and u by s times its relative change. By Hadamard's formula, with an even
  flux through the wall, λ₀ changes by the share ``λ₀ V ∫ δ / (A S²)``, and by ``∫ δ / V`` for
  zero-flux sides. Flat triangles shrink a surface, and so raise λ₀, by the share δκ.

The two are added in squares.
"""

import warnings

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.geometry.boundary import outer_facets
from dolfinx_multimesh.adaptive.geometry.facets import chords
from dolfinx_multimesh.adaptive.loop.estimates import solution_norm
from dolfinx_multimesh.adaptive.loop.referee import Step
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors


class CurveWarning(UserWarning):
    """Straight facets look like a curve, whose solution is further away than the tolerance."""


class CurveWatch:
    """Warns at most once in a solve, as soon as the size of u is known. Collective."""

    def __init__(self, model: Model) -> None:
        with shared_errors(model.coarse.comm):
            relative = relative_error(model)
        self._relative: float = model.coarse.comm.bcast(relative)

    def see(self, step: Step, stacklevel: int) -> None:
        """Take in an iteration."""
        if not self._relative:
            return
        estimate = step.estimate
        norm = estimate.norm or step.family.comm.bcast(solution_norm(step.family))
        if estimate.total > norm / 2 and not (step.converged or step.obstacle):
            return
        error, self._relative = self._relative * norm, 0.0
        if error > estimate.target:
            warnings.warn(
                "the mesh's straight facets look like a curve. If they stand for one, the L2 error "
                f"from that is roughly {error:.0e}, above the tolerance {estimate.target:.0e}, and "
                "the estimate leaves it out. Use curved cells: in Gmsh, set Mesh.ElementOrder to 2 "
                "or more.",
                CurveWarning,
                stacklevel=stacklevel + 1,
            )


def relative_error(model: Model) -> float:
    """Return the likely distance from the smooth domain's solution, over the norm of u."""
    coarse, operator, s = model.coarse, model.operator, model.s
    forest, points, cells = coarse.forest, coarse.points, coarse.cells
    # Linear quadrilaterals and hexahedra are not affine, but their edges are straight.
    straight = ~forest.bent(forest.roots) | (coarse.mesh.geometry.cmaps[0].degree == 1)
    numbers, facets = outer_facets(cells, coarse.cell_facets)
    inside = np.nonzero(coarse.boundary[coarse.cell_facets])[0]
    areas, gaps, _ = chords(points, facets, straight[inside])
    shrinking = np.zeros(len(cells))
    if points.shape[1] > coarse.dim:
        surface = chords(points, cells, straight)
        shrinking = np.abs((surface.gaps * surface.curvatures).sum(axis=1))
        # Only the part of a gap within the surface moves its edge.
        gaps = np.einsum("fi,fij->fj", gaps, np.linalg.qr(_sides(points[cells[inside]]))[0])
    gap = np.linalg.norm(gaps, axis=1)
    if not (gap.any() or shrinking.any()):
        return 0.0

    volumes = forest.volumes(forest.roots)
    volume, shares = volumes.sum(), volumes / volumes.sum()
    wall, diffusion = operator.dirichlet[numbers], 1 / (shares @ (1 / operator.least_diffusion))
    area, reaction = areas[wall].sum(), shares @ operator.reaction.on_roots(forest)
    # The bound can be far too low, as it is with holes. A slab has (π/2)² times the second value.
    lowest = max(operator.lambda_min - reaction, diffusion * (area / volume) ** 2)
    f = model.f.on_roots(forest)
    f = f / np.abs(f).max() if f.any() else np.ones_like(f)
    f = f / np.sqrt(shares @ f**2)

    moved = wall & (gap > 0)
    width = float(np.sqrt(diffusion / (lowest + reaction)))
    layer = np.dot(areas[moved], _layer(s, gap[moved], width, f[inside[moved]] ** 2)) / volume
    change = areas[~wall] @ gap[~wall] / volume + np.sqrt(shares @ shrinking**2)
    if area:
        change += lowest * volume / (diffusion * area**2) * (areas[wall] @ gap[wall])
    # Diffusion acts on the lowest mode by its share of λ, and on all of f that is not constant.
    felt = min(lowest / (lowest + reaction) + shares @ (f - shares @ f) ** 2, 1)
    return float(np.sqrt(layer + (s * felt * change) ** 2))


def _sides(corners: Floats) -> Floats:
    return (corners[:, 1:] - corners[:, :1]).mT


def _layer(s: float, gaps: Floats, width: float, strengths: Floats) -> Floats:
    """Return the half-line's squared error for each gap, where f² has these `strengths`.

    It is at least that of a sine, ``δ² / (2ℓ)``, which is its value at s = 1.
    """
    if not len(gaps):
        return gaps
    # The integral is smooth in log δ, so that a few values serve all facets.
    ratios = np.geomspace(gaps.min() / width / 2, 2 * gaps.max() / width, 16)
    step = 0.5
    k = np.exp(np.arange(-10, 10 - np.log(min(ratios[0], 1)), step))
    integrals = step * (k * (1 + k**2) ** (-2 * s) / (1 + np.outer(ratios, k) ** 2)).sum(axis=1)
    found = np.exp(np.interp(np.log(gaps / width), np.log(ratios), np.log(integrals)))
    return gaps**2 / width * np.maximum(2 / np.pi * strengths * found, 0.5)
