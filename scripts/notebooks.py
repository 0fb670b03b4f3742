"""Make a notebook beside each `demo_*.py` of a folder, and keep those that the user changed."""

import argparse
import hashlib
import json
from pathlib import Path

import jupytext
import nbformat

# The notebook's metadata records, under this key, the digest of its cells as they were made.
_KEY = "dolfinx_multimesh_digest"


def _digest(notebook: nbformat.NotebookNode) -> str:
    cells = [(cell.cell_type, cell.source) for cell in notebook.cells]
    return hashlib.sha256(json.dumps(cells).encode()).hexdigest()


def convert(script: Path) -> str:
    """Write the notebook of `script` if it is missing or stale but unedited; say what was done."""
    path = script.with_suffix(".ipynb")
    notebook = jupytext.read(script)
    if path.exists():
        try:
            present = nbformat.read(path, as_version=4)
        except (ValueError, nbformat.ValidationError):
            return "kept, but it cannot be read: delete it to get a new one"
        if _digest(present) == _digest(notebook):
            return "up to date"
        if _digest(present) != present.metadata.get(_KEY):
            return "kept with your edits: delete it to get a new one"
    # A paired notebook would write the user's edits back into the script.
    notebook.metadata.pop("jupytext", None)
    notebook.metadata.setdefault(
        "kernelspec", {"name": "python3", "display_name": "Python 3", "language": "python"}
    )
    notebook.metadata[_KEY] = _digest(notebook)
    partial = path.with_name(f".{path.name}")
    nbformat.write(notebook, partial)
    partial.replace(path)
    return "written"


def main() -> None:
    """Convert the demos of the folder named on the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    scripts = sorted(folder.glob("demo_*.py"))
    if not scripts:
        parser.error(f"no demo_*.py in {folder}")
    for script in scripts:
        print(f"{script.with_suffix('.ipynb')}: {convert(script)}")


if __name__ == "__main__":
    main()
