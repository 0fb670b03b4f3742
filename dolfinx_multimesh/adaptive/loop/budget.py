"""How the tolerance is shared between the meshes, the rational scheme and the quadrature of f.

These shares set only the speed: the estimate counts what each cause really leaves.
"""

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.loop import limits
from dolfinx_multimesh.adaptive.loop.estimates import Estimate
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.rational import RationalScheme, size_scheme
from dolfinx_multimesh.rational.density import estimated_degree
from dolfinx_multimesh.rational.poles import smallest_error

# The scheme is sized for the first share of the tolerance, and again if it exceeds the second.
# Half of each would cost a term more in about ten, and save less than that in cells.
_SCHEME_SHARE, _LARGEST_SCHEME_SHARE = 0.1, 0.3
# The same for the quadrature. Its error is independent of the others, so it adds in squares.
_SOURCE_SHARE, _LARGEST_SOURCE_SHARE = 0.2, 0.4
# The share of the KSPs on a first mesh, by a bound that is several times too large.
_SOLVER_SHARE = 1.5
# Relative to u, an error below this is not worth a new scheme.
_NEGLIGIBLE = 1e-10
# So many unknowns of all terms take under a second.
_CHEAP = 150_000
# The source mesh may start with so many cells. It grows further only once its error matters.
_FIRST_SOURCE_CELLS = 2**18


def largest_norm(model: Model, source: Source) -> float:
    """Return about the largest norm that u can have."""
    return source.norm * model.operator.likely_lambda**-model.s


def guessed_target(model: Model, source: Source, options: Options) -> float:
    """Return the absolute tolerance, as far as it is known before u is."""
    norm = largest_norm(model, source)
    return min(options.tol, norm) if options.tol else (options.rtol or 0) * norm / 2


def source_for(model: Model, source: Source, target: float, cells: int = 0) -> Source:
    """Return the source, resolved for a tolerance with up to so many cells. Collective."""
    with shared_errors(model.coarse.comm):
        return source.resolved(_SOURCE_SHARE * target, max(cells, _FIRST_SOURCE_CELLS))


def scheme_for(model: Model, source: Source, target: float, options: Options) -> RationalScheme:
    """Return the user's scheme, or one of their kind that is sized for a tolerance."""
    if isinstance(options.scheme, RationalScheme):
        return options.scheme
    lambda_min = model.operator.lambda_min
    tol = _SCHEME_SHARE * target / source.norm if source.norm else lambda_min**-model.s / 2
    return size_scheme(options.scheme, model.s, tol, lambda_min)


def terms_for(model: Model, source: Source, target: float, options: Options) -> float:
    """Return about how many terms that has. BURA's are counted without computing them."""
    if options.scheme != "bura" or model.s == 1 or not source.norm:
        return len(scheme_for(model, source, target, options))
    error = _SCHEME_SHARE * target / source.norm * model.operator.lambda_min**model.s
    return 1.5 + max(estimated_degree(model.s, min(max(error, smallest_error(model.s)), 0.1)), 0)


def accuracy_for(source: Source, target: float) -> float:
    """Return the error, relative to f, that the linear solvers of all terms may leave."""
    return _SOLVER_SHARE * target / (source.norm or 1)


def tighten(family: Family, estimate: Estimate, options: Options) -> Family | None:
    """Return the family to solve anew, if the scheme or the quadrature falls short. Collective.

    A relative tolerance is known only as u emerges. And if the meshes do far better than was asked,
    bounds that were sized for the tolerance would swamp the estimate. Only a large first mesh that
    meets the tolerance is not solved again for that.
    """
    model, source, scheme = family.discretisation.model, family.discretisation.source, family.scheme
    first, met = not family.refinements.any(), estimate.total <= estimate.target
    if not estimate.checked or (first and met and family.solved_dofs > _CHEAP):
        return None
    scale = options.tol or (options.rtol or 0) * (estimate.norm + estimate.meshes)
    scale = min(scale, max(estimate.meshes, _NEGLIGIBLE * largest_norm(model, source)))
    if estimate.rational > _LARGEST_SCHEME_SHARE * scale:
        better = scheme_for(model, source, scale / 2, options)
        if (
            better is not scheme
            and better.error(model.operator.lambda_min) < family.scheme_error / 2
        ):
            scheme = better
    if estimate.quadrature > _LARGEST_SOURCE_SHARE * max(scale, estimate.meshes):
        cells = min(4 * len(source.cut), limits.max_dofs(family, options))
        source = source_for(model, source, scale, cells)
    if scheme is family.scheme and source is family.discretisation.source:
        return None
    return family.restart(scheme, source, accuracy_for(source, scale))
