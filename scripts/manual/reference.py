"""Write a page for each public name, for autodoc to fill, and one for the command's flags."""

import inspect
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import dolfinx_multimesh as dmm
from dolfinx_multimesh.adaptive.records.outcome import Record, Term
from scripts.manual.sources import toctree

# Users do not import these, but find them in a `Result`.
_RECORDS = {"Record": Record, "Term": Term}
# Users do not construct these, so their constructors are not shown.
_RETURNED = {"MeshData", "Result", *_RECORDS}


def write_reference(index: Path) -> None:
    """Add a table of the names to the page `index`, and write their pages in a folder beside it."""
    folder = index.with_suffix("")
    folder.mkdir()
    public = {name: getattr(dmm, name) for name in dmm.__all__}
    rows, pages = ["", "| Name | Summary |", "|---|---|"], []
    for name, value in (public | _RECORDS).items():
        path = f"{dmm.__name__ if name in public else value.__module__}.{name}"
        _write(folder / f"{name}.rst", name, _directive(path, value))
        pages.append(f"{folder.name}/{name}")
        rows.append(f"| [`{name}`]({pages[-1]}.rst) | {_summary(path, value)} |")
    _write(folder / "command.rst", "dolfinx-multimesh solve", _command_help())
    pages.append(f"{folder.name}/command")
    rows.append(f"| [`dolfinx-multimesh solve`]({pages[-1]}.rst) | The command's flags. |")
    with index.open("a", encoding="utf-8") as file:
        file.write("\n".join([*rows, toctree(pages)]))


def _write(page: Path, title: str, body: str) -> None:
    page.write_text(f"{title}\n{'=' * len(title)}\n\n{body}\n", encoding="utf-8")


def _directive(path: str, value: Any) -> str:
    if inspect.ismodule(value):
        return f".. automodule:: {path}\n   :members:"
    if inspect.isclass(value):
        signature = "()" if value.__name__ in _RETURNED else ""
        return f".. autoclass:: {path}{signature}\n   :members:\n   :special-members: __call__"
    return f".. autofunction:: {path}"


def _summary(path: str, value: Any) -> str:
    if not value.__doc__:
        raise ValueError(f"{path} is public, but has no docstring")
    return value.__doc__.strip().splitlines()[0].replace("|", r"\|")


def _command_help() -> str:
    command = [sys.executable, "-m", dmm.__name__, "solve", "--help"]
    text = subprocess.check_output(command, text=True, env=os.environ | {"COLUMNS": "82"})
    return "\n   ".join([".. code-block:: text", "", *text.splitlines()])
