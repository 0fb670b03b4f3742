"""A Sphinx extension that reads the docstrings as they are written: for `help()`, not as reST."""

import re
from typing import Any

_CODE = re.compile(r"(``.+?``|`[^`]+`)", re.DOTALL)


def as_rest(text: str) -> str:
    """Escape the bars of |x|, and let a letter follow code, as in the plural of a class."""
    parts = _CODE.split(text)
    for k in range(0, len(parts), 2):
        parts[k] = parts[k].replace("|", r"\|")
        if k > 0 and parts[k][:1].isalnum():
            parts[k] = r"\ " + parts[k]
    return "".join(parts)


def _convert(app: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    lines[:] = as_rest("\n".join(lines)).split("\n")


def setup(app: Any) -> dict[str, bool]:
    """Convert each docstring before Napoleon, which has the priority 500, adds its own markup."""
    app.connect("autodoc-process-docstring", _convert, priority=400)
    return {"parallel_read_safe": True}
