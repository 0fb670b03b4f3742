"""A progress bar, on a terminal, in a notebook or in a log."""

import math
import os
import sys
import time
from contextlib import suppress
from typing import Any, Self

from mpi4py import MPI

from dolfinx_multimesh.common.notebook import in_notebook

_BAR = 10
_ERASE_TO_END = "\x1b[K"


class Bar:
    """One line that updates in place, on rank 0.

    It owns no thread and no state of the terminal, so any number may be open, or never be closed.
    """

    def __init__(self, comm: MPI.Comm, wanted: bool | None) -> None:
        """Choose the display. With `wanted=None` there is one only on a terminal or a notebook."""
        self._display = _display(wanted) if comm.rank == 0 else None
        self._shown_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object = None, *_: object) -> None:
        # An abandoned generator is closed at any later time, when its line would only confuse.
        if self._display is not None and kind is not GeneratorExit:
            with suppress(OSError, ValueError):
                self._display.close()

    def show(self, done: float, text: str, mark: str = "#") -> None:
        """Show the share that is done, and some text."""
        if self._display is not None:
            self._shown_at = time.monotonic()
            # A closed pipe must not end the work, least of all on one rank alone.
            with suppress(OSError, ValueError):
                self._display.show(f"[{mark * int(_BAR * done):.<{_BAR}}] {text}")

    def say(self, line: str) -> None:
        """Show a line that stays."""
        if self._display is not None:
            with suppress(OSError, ValueError):
                self._display.say(line)

    @property
    def rested(self) -> bool:
        """Whether the last line has been there long enough for another."""
        return self._display is not None and time.monotonic() > self._shown_at + self._display.pause


def fraction(first: float, estimate: float, tolerance: float) -> float:
    """Return how much of the way from the first estimate to the tolerance is done, in decades."""
    if estimate <= tolerance:
        return 1.0
    if not 0 < tolerance < estimate < first < math.inf:
        return 0.0
    return math.log(first / estimate) / math.log(first / tolerance)


class _Lines:
    """A line for each iteration, for logs."""

    pause = 3.0  # In seconds.

    def show(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def say(self, line: str) -> None:
        """Show a line that stays."""
        self.show(line)

    def close(self) -> None:
        pass


class _Terminal(_Lines):
    """A line that each iteration overwrites, and that stays when the solve ends."""

    _line, pause = "", 0.1

    def show(self, line: str) -> None:
        # A line that wraps cannot be overwritten.
        self._line = line[: (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1]
        # With the cursor back at the start, what the user prints meanwhile does not trail the line.
        print(self._line + _ERASE_TO_END, end="\r", file=sys.stderr, flush=True)

    def say(self, line: str) -> None:
        print(line + _ERASE_TO_END, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._line:
            self.say(self._line)


class _Notebook(_Lines):
    """One output of the cell, which each iteration replaces."""

    _handle: Any = None
    pause = 0.1

    def show(self, line: str) -> None:
        from IPython.display import display

        if self._handle is None:
            self._handle = display({"text/plain": line}, raw=True, display_id=True)
        else:
            self._handle.update({"text/plain": line}, raw=True)

    def say(self, line: str) -> None:
        print(line, flush=True)


def _display(wanted: bool | None) -> _Lines | None:
    if wanted is not None and not wanted:
        return None
    if in_notebook():
        return _Notebook()
    if sys.stderr is None:
        return None
    with suppress(AttributeError, OSError, ValueError):
        if os.isatty(sys.stderr.fileno()):
            return _Lines() if os.environ.get("TERM") == "dumb" else _Terminal()
    return _Lines() if wanted else None
