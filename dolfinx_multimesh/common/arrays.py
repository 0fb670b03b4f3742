"""The types of arrays. Shapes are given in words where an array crosses a module's edge."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Flags = NDArray[np.bool_]
Bytes = NDArray[np.int8]
Shorts = NDArray[np.int16]
Ints = NDArray[np.int32]
Longs = NDArray[np.int64]

# So many numbers fit in the processor's second cache.
_CACHED = 2**16


def digest(*arrays: Array) -> bytes:
    """Return a hash by which to tell later whether any value has changed."""
    return b"".join(hashlib.sha256(np.ascontiguousarray(x)).digest() for x in arrays)


def batches(rows: int, width: int, least: int = 1) -> list[slice]:
    """Return stretches of rows, of `width` numbers each, that stay in the processor's cache."""
    step = max(_CACHED // width, least)
    return [slice(start, start + step) for start in range(0, rows, step)]
