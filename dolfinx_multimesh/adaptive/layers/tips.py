"""The error at the corners, for sizing the cuts towards them.

A degree p resolves all but the distance h / (p + 1)² from the end of a cell. Within that distance r
of a corner, f drives a singularity r^2s, and u one of r^α. If α < 1, the pollution that spreads
from the latter, r^2α, outweighs the error on the spot.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.layers.profile import profile
from dolfinx_multimesh.adaptive.layers.wall import Aim, Tips, Wall
from dolfinx_multimesh.common.arrays import Floats

# The factors on those powers, over s. They were measured on right angles, by dimension, and on
# re-entrant ones, with layers but no grading. They held to a factor of two for degrees 3 to 8.
_FROM_F, _FROM_U = {2: 0.35, 3: 0.23}, 0.1
# The L-shape of those measurements had the volume of so many cubes of u's length scale. In a larger
# domain, less of u's norm lies near one corner.
_SPREAD = 20


class CornerErrors(NamedTuple):
    """Squared L2 errors, for each tip.

    Attributes:
        uncut: With no grading.
        exponents: The power of the cells' size with which that falls.
        rings: What a `Profile`'s shares are shares of, for the first slab around the tip.
    """

    uncut: Floats
    exponents: Floats
    rings: Floats


def corner_errors(model: Model, wall: Wall, tips: Tips, degree: int, aim: Aim) -> CornerErrors:
    """Return the errors that the model expects."""
    s, dim = model.s, model.coarse.dim
    codimension, near = dim - tips.dim, tips.sizes / (degree + 1) ** 2
    source = wall.at_tips(tips, aim.source)

    def power_of_f(r: Floats) -> Floats:
        return source**2 * tips.lengths * r**codimension * (r**2 / tips.diffusion) ** (2 * s)

    from_f = (_FROM_F[dim] * s * tips.kinks) ** 2 * power_of_f(near)
    scale = np.sqrt(tips.diffusion / model.operator.likely_lambda)  # Over which u varies.
    power = 2 * np.minimum(2 * tips.exponents, tips.exponents + codimension / 2)
    # With a whole α, r^α is a polynomial. In 3D, the edges at a vertex stand in for its own α.
    strength = np.sin(np.pi * np.clip(tips.exponents, 0.5, 2)) * (codimension == 2)
    from_u = (_FROM_U * s * strength * aim.norm) ** 2 * tips.lengths / scale**tips.dim
    from_u *= np.minimum(near / scale, 1) ** power
    from_u *= np.minimum(_SPREAD * scale**dim / model.coarse.forest.root_volumes.sum(), 1)

    # The slower of the two counts, unless it is well within the aim already.
    slow = np.where(from_u > aim.error**2 / 100 / max(len(near), 1), power, np.inf)
    exponents = np.minimum(slow, np.where(from_f > 0, 4 * s + codimension, power))
    # A slab around a corner also has the wall beneath it, for as long as the slab is wide.
    rings = 4 * profile(degree, s).uncut * power_of_f(tips.sizes) + (degree + 1) ** 2 * (
        from_f + from_u
    )
    return CornerErrors(from_f + from_u, exponents, rings)
