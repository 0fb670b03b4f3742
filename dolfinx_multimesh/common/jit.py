"""The one way in which this package compiles a loop."""

from collections.abc import Callable
from typing import Any

import numba

from dolfinx_multimesh.common.kernel_cache import KernelCache

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,  # No kernel is passed to another, and each wrapper takes time.
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on first use, and cache it where a folder is writable."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**_OPTIONS)(function)
    # Numba has no public way to choose how entries are stored.
    compiled._cache._cache_file = KernelCache(compiled)  # noqa: SLF001
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Compile `function` into the kernels that call it, where a call would cost too much."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)
