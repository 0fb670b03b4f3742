"""The one way in which this package compiles a loop.

A kernel takes the arrays that it fills as arguments, where that is easy. NumPy asks for huge pages,
which Numba does not, and each kind of allocation in a kernel takes a tenth of a second to compile.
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


def inlined(function: Callable[..., Any]) -> Any:
    """Compile `function` into the kernels that call it, where a call would cost too much."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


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
