"""The one way in which this package compiles a loop."""

from collections.abc import Callable
from typing import Any

import numba

from dolfinx_multimesh.common.kernel_cache import KernelCache


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on first use, and cache it where a folder is writable."""
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**options)(function)
    # Numba has no public way to choose how entries are stored.
    compiled._cache._cache_file = KernelCache(compiled)  # noqa: SLF001
    return compiled
