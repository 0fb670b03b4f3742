"""The estimated error of the sum of the terms. All is collective."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.adaptive.estimate.on_union import summed_local_errors
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.reference import mean_squares
from dolfinx_multimesh.adaptive.geometry.coarse import NEGLIGIBLE
from dolfinx_multimesh.adaptive.layers.sizing import Layers
from dolfinx_multimesh.adaptive.layers.wall_errors import WallErrors, wall_errors
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.term.coefficients import cell_coefficients
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common.mpi import shared_errors

# The saturation assumption: the terms' error functions e_l miss at most a fifth of the error,
# ‖error - Σ a_l e_l‖ <= ‖error‖ / 5. Then ‖error‖ <= ‖Σ a_l e_l‖ / (1 - 1/5).
SATURATION = 1.25


@dataclass(frozen=True)
class Estimate:
    """The estimated L2 error of a solved family, by cause.

    Attributes:
        meshes: The finite element error, by the chosen estimator.
        rational: A bound of the error of the rational scheme.
        quadrature: The effect of the errors in integrating f.
        target: What the total must not exceed.
        norm: The norm of the solution, if the tolerance is relative.
        union: The paper's estimate on the union mesh, if it was computed.
        checked: Whether it may stop the loop. If not, it is from the triangle inequality.
    """

    meshes: float = 0.0
    rational: float = 0.0
    quadrature: float = 0.0
    target: float = 0.0
    norm: float = 0.0
    union: float | None = None
    checked: bool = False

    @property
    def total(self) -> float:
        """All causes together. The quadrature's error is independent of the meshes'."""
        return math.hypot(self.meshes, self.quadrature) + self.rational

    @property
    def allowance(self) -> float:
        """What the target leaves for the meshes."""
        return math.sqrt(max(max(self.target - self.rational, 0) ** 2 - self.quadrature**2, 0))


def estimate_error(family: Family, options: Options, earlier: Estimate | None = None) -> Estimate:
    """Return the estimate; or a cheap and unchecked one, with the norm of an `earlier` one."""
    union, source = None, family.discretisation.source
    if earlier or options.estimator == "triangle":
        meshes = triangle(family)
    elif options.estimator == "summed":
        meshes = summed(family)
    else:
        meshes = union = on_union(family, options)
    meshes *= SATURATION if options.estimator == "summed" else 1
    if (it := family.discretisation).forest.chart:  # The cells' shapes are held no better.
        meshes = max(meshes, NEGLIGIBLE * source.norm * it.operator.likely_lambda**-it.model.s)
    norm = earlier.norm if earlier else solution_norm(family) if options.rtol else 0.0
    # u itself may be smaller than the computed sum, by the error.
    target = options.tol or norm / (1 + 1 / (options.rtol or 1))
    fixed = family.scheme_error * source.norm, source.error
    # Ranks decide on this, so they must agree to the last bit.
    return family.comm.bcast(Estimate(meshes, *fixed, target, norm, union, earlier is None))


def in_layers(layers: Layers, family: Family, estimate: Estimate) -> WallErrors:
    """Return the part of the estimate that lies in the thin cells on the wall."""
    a, it = family.coefficients[0], family.discretisation
    terms = ((s.w.cut, a[term] ** 2 * s.error.squares) for term, s in family.solutions.items())
    return wall_errors(it.model, it.forest, layers.wall, terms, (estimate.meshes / SATURATION) ** 2)


def triangle(family: Family) -> float:
    """Return Σ |a_l| ‖e_l‖."""
    return float(np.abs(family.coefficients[0]) @ family.estimates)


def summed(family: Family) -> float:
    """Return ‖Σ a_l e_l‖, with each e_l from its term's own mesh."""
    discretisation = family.discretisation
    polynomials = reference.restrictions(discretisation.forest.dim, discretisation.top, modal=True)
    # The last coefficient, the size of what no polynomial holds, passes unchanged to both halves.
    matrices = np.pad(polynomials, [(0, 0), (0, 0), (0, 1), (0, 1)])
    matrices[:, :, -1, -1] = 1
    a, parts = family.coefficients[0], []
    for term, solution in family.solutions.items():
        error = solution.error.shape
        if a[term] < 0:  # Sizes have no sign to cancel.
            error = np.column_stack([error[:, :-1], -error[:, -1]])
        parts.append((a[term] * solution.error.scale, family.local[term].cut, error))
    return family.union.norm(discretisation.top, family.union.sum(parts, matrices))


def on_union(family: Family, options: Options) -> float:
    """Return ‖Σ a_l e_l‖, with each e_l from the paper's local problems on the union mesh."""
    if options.strategy != "multimesh":  # Those are the problems that the terms have solved.
        it, cut = family.discretisation, family.union.tree.cut
        with shared_errors(family.comm):
            volumes = cell_coefficients(it.operator, it.forest, cut, 2).volumes
        return math.sqrt(mean_squares(family.shared_error) @ volumes)
    solutions, tree = family.solutions, family.union.tree
    with shared_errors(family.comm):
        mesh = TermMesh(family.discretisation, tree.cut)
        functions = [s.w for s in solutions.values()]
        scaled = (x[list(solutions)] for x in family.coefficients)
        total = summed_local_errors(LocalProblems(options.enrichment, mesh), functions, *scaled)
    return math.sqrt(mean_squares(family.comm.allreduce(total)) @ mesh.cells.volumes)


def solution_norm(family: Family) -> float:
    """Return ‖Σ a_l w_l‖."""
    modal = reference.nodal_to_modal(family.discretisation.forest.dim, family.discretisation.degree)
    return family.union.norm(family.discretisation.degree, family.sum @ modal.T)
