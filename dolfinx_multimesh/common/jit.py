"""The one way in which this package compiles a loop."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba on first use, and cache it where a folder is writable.

    Numba does not notice when a cached kernel's callee changes in another file. After editing
    `term/blocks.py`, delete that folder's `__pycache__`.
    """
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(**options)(function)
