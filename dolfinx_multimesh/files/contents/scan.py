"""The numbers in a file: how they are read, and how many there may be."""

import re
import warnings

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats, Longs

MAX_COUNT = 5_000_000
"""The most nodes, and the most elements, that a file may hold."""

MAX_BYTES = 2**30
"""The size of the largest file that is read."""

MAX_VALUES = 5 * MAX_COUNT
"""The most values in one array. A tetrahedron in a list of mixed elements takes five."""


def check_count(count: int, what: str, limit: int = MAX_COUNT) -> int:
    """Return a count that a file claims, if it is within the size limit."""
    if count < 0:
        raise ValueError(f"it claims a negative number of {what}")
    if count > limit:
        raise ValueError(f"it claims {count:,} {what}, and the limit is {limit:,}")
    return int(count)


def floats(text: bytes, where: str) -> Floats:
    """Read the numbers, separated by white space, of the part of a file called `where`."""
    if not text or text.isspace():
        return np.empty(0)
    try:
        # Older versions of NumPy only warn when they stop at a word.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        word = re.search(
            rb"(?<!\S)(?![-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?(?!\S))\S{1,30}", text
        )
        shown = repr(word[0].decode(errors="replace")) if word else "text"
        raise ValueError(f"{where} has {shown} where a number should be") from None


def as_integers(values: Array, where: str) -> Longs:
    """Convert numbers that must be whole, from the part of a file called `where`."""
    if values.dtype.kind == "f":
        whole = (np.abs(values) <= 2.0**53) & (values == np.rint(values))
        if not whole.all():
            raise ValueError(f"{where} has {values[~whole][0]:g} where an integer should be")
    return values.astype(np.int64, copy=False)


def integers(text: bytes, where: str) -> Longs:
    """Read numbers that must be whole."""
    return as_integers(floats(text, where), where)


def leading_count(line: bytes, where: str, what: str = "") -> int:
    """Read the count at the head of a list, and check it against the size limit."""
    return check_count(int(integers(line, where).sum()), what or where)


def words_per_line(text: bytes) -> Longs:
    """Count the words of each line that has any."""
    characters = np.frombuffer(b"\n" + text + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    breaks = np.flatnonzero((characters == ord("\n")) | (characters == ord("\r")))
    counts = np.diff(np.searchsorted(words, breaks))
    return counts[counts > 0]


def table(text: bytes, width: int, where: str) -> Floats:
    """Return the first `width` numbers of each line, with zeros where a line has fewer."""
    values, widths = floats(text, where), words_per_line(text)
    if len(values) != widths.sum():
        raise ValueError(f"{where} has numbers that no space separates")
    places = (np.cumsum(widths) - widths)[:, None] + np.arange(width)
    return np.where(np.arange(width) < widths[:, None], values.take(places, mode="clip"), 0)


def leading_records(values: Array, width: int, header: int) -> Array:
    """Take records from the start of `values` for as long as they have the same header.

    Args:
        values: Records of varying width, end to end.
        width: The width of the first record.
        header: How many entries at a record's start decide its width.

    Returns:
        The records, shape (n, width) with n >= 1.
    """
    records = values[: len(values) // width * width].reshape(-1, width)
    if not len(records):
        raise ValueError("its list of elements is cut off")
    # A growing window keeps the cost in proportion to the run, however short that is.
    window = 16
    while True:
        differs = (records[:window, :header] != records[0, :header]).any(axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if window >= len(records):
            return records
        window *= 4
