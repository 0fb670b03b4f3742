"""The adaptive loop."""

from collections.abc import Callable, Generator, Iterator

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.loop.budget import tighten
from dolfinx_multimesh.adaptive.loop.estimates import Estimate, estimate_error
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.loop.referee import Referee, Step
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.loop.strategies import Marker
from dolfinx_multimesh.adaptive.planning.plan import Plan
from dolfinx_multimesh.adaptive.records.observer import Observer
from dolfinx_multimesh.adaptive.records.options import Options


def adapt(
    model: Model, options: Options, started: float, observer: Observer, warn: Callable[[str], None]
) -> Iterator[Step]:
    """Plan a degree and layers, and adapt. Plan anew if those prove too coarse. Collective."""
    starter, referee = Starter(model, options, warn), Referee(options, started, observer)
    plan: Plan | None = starter.first_plan()
    while plan is not None:
        plan = yield from _follow(plan, starter, referee, options)


def _follow(
    plan: Plan, starter: Starter, referee: Referee, options: Options
) -> Generator[Step, None, Plan | None]:
    """Solve, estimate, mark and refine. Return a better plan, or None when the solve has ended."""
    family = starter.start(plan)
    mark, estimate = Marker(options, family), Estimate()
    share = mark.paced and plan.degree > 1
    while True:
        family = family.solve(referee.begin(family))
        estimate = estimate_error(family, options, None if referee.checks else estimate)
        rooms = referee.rooms(family, estimate, paced=mark.paced)
        following = (
            referee.out_of_iterations()
            or starter.revise(plan, family, estimate)
            or tighten(family, estimate, options)
            or referee.verdict(plan, family, estimate)
            or referee.admit(
                family, (family.refine(mark(family, estimate, x), share=share) for x in rooms)
            )
        )
        yield referee.step(family, estimate, following)
        if not isinstance(following, Family):
            return following if isinstance(following, Plan) else None
        family = following
        del following, rooms  # Lets go of the old meshes' solutions.
