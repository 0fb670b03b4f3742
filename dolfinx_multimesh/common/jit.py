"""The one way in which this package compiles a loop.

A kernel makes no array and returns none: its caller passes those that it fills or works in. Numba
then need not count references, which is a fifth of its compile time. Beyond that, the time grows
with the statements, so a kernel holds only what NumPy cannot do as fast.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import event

from dolfinx_multimesh.common.kernel_cache import replace_index

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,  # No kernel is passed to another, and each wrapper takes time.
    "_nrt": False,  # No reference counts. Numba's own library sets this option too.
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on first use, and cache it where a folder is writable."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**_OPTIONS)(function)
    if replace_index(compiled):
        return compiled
    # Numba's own index can return the wrong code, so no cache is the safe choice.
    warnings.warn(
        f"dolfinx_multimesh does not know the cache of Numba {numba.__version__}, so each run "
        "compiles its kernels again. Install a version of Numba that the package asks for.",
        RuntimeWarning,
        stacklevel=1,  # One place, so that Python shows it once and not for each kernel.
    )
    return numba.njit(**_OPTIONS)(function)


def spliced(function: Callable[..., Any]) -> Any:
    """Put the body of `function` into its callers. For one caller, that halves the compiling."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Any:
    """Compile `function` for kernels alone to call. Their cache entries hold its code."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@contextmanager
def compiling(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` before each kernel that the block has to compile, since no cache has it."""
    with event.install_listener("numba:compile", _Listener(announce)):
        yield


class _Listener(event.Listener):
    """Also pauses the garbage collector, whose walks over Numba's graphs find next to nothing."""

    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce, self._outermost, self._collecting = announce, None, False

    def on_start(self, what: Any) -> None:
        ours = str(what.data["dispatcher"].py_func.__module__).startswith("dolfinx_multimesh.")
        if ours and self._outermost is None:
            self._announce()
            self._outermost, self._collecting = what.data, gc.isenabled()
            gc.disable()

    def on_end(self, what: Any) -> None:
        if what.data is self._outermost:
            self._outermost = None
            if self._collecting:
                gc.enable()
