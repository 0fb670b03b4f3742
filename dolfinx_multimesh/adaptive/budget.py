"""How the tolerance is shared between the meshes, the rational scheme and the quadrature of f."""

import math
import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive import estimates, limits
from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.data.source import Source
from dolfinx_multimesh.estimate.estimator import Estimator
from dolfinx_multimesh.rational import RationalScheme, size_scheme
from dolfinx_multimesh.records.options import Options

# The summed estimate measures the distance to a richer space, not to u. This factor covers the
# rest if that space leaves at most a fifth of the error.
SATURATION = 1.25
# The scheme is sized for the first share of the tolerance, and again if it exceeds the second.
_SCHEME_SHARE, _LARGEST_SCHEME_SHARE = 0.05, 0.15
# On a fine mesh both are this much larger: there a term less saves more than the room it takes.
_FEWER_TERMS = 2
# The same for the quadrature. Its error is independent of the others, so it adds in squares.
_SOURCE_SHARE, _LARGEST_SOURCE_SHARE = 0.2, 0.4
# The share of the KSPs on a first mesh, by a bound that is several times too large. The estimate
# counts what they really leave.
_SOLVER_SHARE = 1.5
# Relative to u, an error below this is not worth a new scheme.
_NEGLIGIBLE = 1e-10
# So many unknowns of all terms take under a second.
_CHEAP = 150_000
# The source mesh may start with so many cells. It grows further only once its error matters.
_FIRST_SOURCE_CELLS = 2**18


@dataclass(frozen=True)
class Estimate:
    """The estimated L2 error of a solved family, by cause.

    Attributes:
        meshes: The finite element error, by the chosen estimator.
        rational: A bound of the error of the rational scheme.
        quadrature: The effect of the errors in integrating f.
        target: What the total must not exceed.
        norm: The norm of the solution.
        union: The paper's estimate on the union mesh, if it was computed.
    """

    meshes: float
    rational: float
    quadrature: float
    target: float
    norm: float
    union: float | None

    @property
    def total(self) -> float:
        """All sources together."""
        return math.hypot(self.meshes, self.quadrature) + self.rational

    @property
    def allowance(self) -> float:
        """What the target leaves for the meshes."""
        return math.sqrt(max(max(self.target - self.rational, 0) ** 2 - self.quadrature**2, 0))

    @property
    def obstacle(self) -> str | None:
        """Why finer meshes would not reach the target, if they would not."""
        fixed = self.rational + self.quadrature
        if self.target >= fixed or self.meshes >= fixed / 10:
            return None
        cause = "rational scheme" if self.rational > self.quadrature else "quadrature of f"
        return f"the error of the {cause} alone exceeds the tolerance"


class Budget:
    """Sizes the scheme and the source mesh for a tolerance, and measures against it. Collective."""

    def __init__(
        self,
        model: Model,
        source: Source,
        options: Options,
        expected: float | None = None,
        *,
        survey: bool = False,
    ) -> None:
        """Size for the `expected` error of the meshes, or else for a guess at the tolerance."""
        self._model, self._source, self._options = model, source, options
        if self._source.norm == 0 and model.f.degree is None and not model.f.is_solution:
            message = "f is zero at all the points that were tried, so u is taken to be zero"
            warnings.warn(f"{message}. A very narrow source needs a finer mesh.", RuntimeWarning, 2)
        self._first_target = expected or self._guess_target()
        # Without the layers that are still to come, a solution would take countless cells.
        if not (survey and model.f.is_solution):
            with shared_errors(model.coarse.comm):
                self._source.resolve(_SOURCE_SHARE * self._first_target, _FIRST_SOURCE_CELLS)
        self._norm, self._leeway = 0.0, _FEWER_TERMS if model.fine else 1
        self._errors: dict[RationalScheme, float] = {}

    def start(self, estimator: Estimator) -> Family:
        """Return the terms of the first scheme, on the first mesh of an estimator's forest."""
        return Family.start(estimator, self.first_scheme(), self._accuracy(self._first_target))

    def first_scheme(self) -> RationalScheme:
        """Return the scheme to start with."""
        return self._scheme(self._first_target)

    def estimate(self, family: Family, *, cheap: bool = False) -> Estimate:
        """Estimate the error; if `cheap`, by the triangle inequality and the last norm of u."""
        options, union = self._options, None
        if cheap or options.estimator == "triangle":
            meshes = estimates.triangle(family)
        elif options.estimator == "summed":
            meshes = estimates.summed(family)
        else:
            squares = estimates.on_union(family, shared=options.strategy != "multimesh")
            meshes = union = float(np.sqrt(squares.sum()))
        meshes *= SATURATION if options.estimator == "summed" else 1
        if options.rtol is not None and not cheap:
            self._norm = estimates.solution_norm(family)
        # u itself may be smaller than the computed sum, by the error.
        norm, rtol = self._norm, options.rtol or 0.0
        target = options.tol or rtol * norm / (1 + rtol)
        fixed = self._rational(family.scheme), self._source.error
        # Ranks decide on this, so they must agree to the last bit.
        return family.comm.bcast(Estimate(meshes, *fixed, target, norm, union))

    def tighten(self, family: Family, estimate: Estimate) -> Family | None:
        """Return the family to solve anew, if the scheme or the quadrature had to be improved.

        A relative tolerance is known only as u emerges. And if the meshes do far better than was
        asked, bounds that were sized for the tolerance would swamp the estimate. Only a large
        first mesh that meets the tolerance is not solved again for that.
        """
        first, met = not family.refinements.any(), estimate.total <= estimate.target
        if first and met and family.solved_dofs > _CHEAP:
            return None
        rtol = self._options.rtol
        scale = estimate.target if rtol is None else rtol * (estimate.norm + estimate.meshes)
        scale = min(scale, max(estimate.meshes, _NEGLIGIBLE * self.largest_norm))
        scheme, resolved = family.scheme, False
        if estimate.rational > self._leeway * _LARGEST_SCHEME_SHARE * scale:
            better = self._scheme(scale / 2)
            scheme = better if self._rational(better) < estimate.rational / 2 else scheme
        if estimate.quadrature > _LARGEST_SOURCE_SHARE * max(scale, estimate.meshes):
            most = min(4 * len(self._source.cut), limits.max_dofs(family, self._options))
            cells = max(most, _FIRST_SOURCE_CELLS)
            with shared_errors(family.comm):
                resolved = self._source.resolve(_SOURCE_SHARE * scale, cells)
        return (
            family.restart(scheme, self._accuracy(scale))
            if resolved or scheme is not family.scheme
            else None
        )

    @property
    def largest_norm(self) -> float:
        """A bound of the norm of u."""
        return self._source.norm * self._model.operator.lambda_min**-self._model.s

    def _accuracy(self, target: float) -> float:
        """Return the error, relative to f, that the linear solvers of all terms may leave."""
        return _SOLVER_SHARE * target / (self._source.norm or 1)

    def _guess_target(self) -> float:
        if self._options.tol is not None:
            return min(self._options.tol, self.largest_norm)
        return (self._options.rtol or 0) * self.largest_norm / 2

    def _scheme(self, target: float) -> RationalScheme:
        kind, model = self._options.scheme, self._model
        if isinstance(kind, RationalScheme):
            return kind
        lambda_min = model.operator.lambda_min
        tol = (
            self._leeway * _SCHEME_SHARE * target / self._source.norm
            if self._source.norm
            else lambda_min**-model.s / 2
        )
        return size_scheme(kind, model.s, tol, lambda_min)

    def _rational(self, scheme: RationalScheme) -> float:
        if scheme not in self._errors:
            self._errors[scheme] = scheme.error(self._model.operator.lambda_min)
        return self._errors[scheme] * self._source.norm
