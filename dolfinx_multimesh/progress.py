"""The live display of a solve."""

from contextlib import AbstractContextManager

from dolfinx_multimesh.adaptive.records.outcome import Record
from dolfinx_multimesh.common.display import Bar, fraction
from dolfinx_multimesh.common.jit import compiling

# So many unknowns of all terms take about a second.
_LONG = 300_000
_COMPILING = "Compiling kernels for this machine. Only the first run has to wait for that."


class Progress(Bar):
    """A bar that fills as the estimate falls to the tolerance."""

    _explained = False
    _first = _done = 0.0
    _long = ""

    def working(self) -> AbstractContextManager[None]:
        """Return a context that says why it waits if it has to compile, once in a process."""
        return compiling(self._explain)

    def _explain(self) -> None:
        if self._display is not None and not Progress._explained:
            Progress._explained = True
            self.say(_COMPILING)

    def begin(self, iteration: int, degree: int, dofs: int, terms: int) -> None:
        """Show the size of an iteration, if it will take a while."""
        self._long = ""
        if dofs * terms >= _LONG:
            self._long = f"iteration {iteration}: {terms} terms of degree {degree}, {dofs:,} dofs"
            self.show(0, f"{self._long}, 0% solved")

    def advance(self, share: float) -> None:
        """Move the bar of such an iteration to the share of its terms that is solved."""
        if self._long and self.rested:
            self.show(share, f"{self._long}, {share:.0%} solved", ">")

    def update(self, record: Record, tolerance: float) -> None:
        """Show an iteration."""
        if self._display is None:
            return
        estimate = record.error_estimate
        if estimate is not None:
            self._first = self._first or estimate
            self._done = fraction(self._first, estimate, tolerance)
        error = "unchecked" if estimate is None else f"{estimate:.2e}"
        self.show(
            self._done,
            f"iteration {record.iteration}: error {error}, tol {tolerance:.2e}, "
            f"{record.dofs:,} dofs, {record.seconds:.1f} s",
        )
