"""Ctrl-C and SIGTERM as requests to stop solving and write what there is."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

from mpi4py import MPI

_SOLVING = "dolfinx_multimesh.adaptive.loop.family", "_solve_on"
_RETRY_SECONDS = 0.2


class Interrupts:
    """Notes the signals that arrive in its `with` block, which otherwise runs on."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._received = self._raising = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # A shell has its background jobs ignore Ctrl-C. None is a handler from C.
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def requested(self) -> bool:
        """Return whether any rank has had a signal. Collective."""
        return bool(self._comm.allreduce(self._received, MPI.LOR))

    @contextmanager
    def promptly(self) -> Iterator[None]:
        """Let a signal raise `KeyboardInterrupt` in the block, as soon as that is safe."""
        self._raising = True
        alarm = signal.signal(signal.SIGALRM, self._try_to_raise) if self._previous else None
        try:
            if self._received:
                self._try_to_raise(0, None)
            yield
        finally:
            self._raising = False
            if alarm is not None:
                signal.setitimer(signal.ITIMER_REAL, 0)
                signal.signal(signal.SIGALRM, alarm)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        self._received = True
        self._try_to_raise(number, frame)

    def _try_to_raise(self, _: int, frame: FrameType | None) -> None:
        """Raise, or else try again shortly.

        Interrupted, FFCx leaves a lock that stalls later runs. And a rank that left a collective
        call would hang the others, so ranks stop only in the solves of their terms, whose errors
        they share.
        """
        if not self._raising:
            return
        stack = [
            (f.f_globals.get("__name__"), f.f_code.co_name) for f, _ in traceback.walk_stack(frame)
        ]
        alone = self._comm.size == 1 or _SOLVING in stack
        if alone and all(module != "ffcx.codegeneration.jit" for module, _ in stack):
            raise KeyboardInterrupt
        signal.setitimer(signal.ITIMER_REAL, _RETRY_SECONDS)
