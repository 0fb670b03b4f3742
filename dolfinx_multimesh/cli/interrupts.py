"""Ctrl-C and SIGTERM as requests to stop solving and write what there is."""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

from mpi4py import MPI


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
        """In serial, let a signal raise `KeyboardInterrupt` in the block.

        With more ranks it does not, since one that left a collective call would hang the others.
        """
        self._raising = self._comm.size == 1
        try:
            if self._raising and self._received:
                raise KeyboardInterrupt
            yield
        finally:
            self._raising = False

    def _handle(self, _: int, frame: FrameType | None) -> None:
        self._received = True
        if self._raising and not _in_form_compiler(frame):
            raise KeyboardInterrupt


def _in_form_compiler(frame: FrameType | None) -> bool:
    """Return whether FFCx is running. Interrupted, it leaves a lock that stalls later runs."""
    modules = (f.f_globals.get("__name__") for f, _ in traceback.walk_stack(frame))
    return "ffcx.codegeneration.jit" in modules
