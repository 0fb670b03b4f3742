"""A demo as the notebook that the site runs and shows."""

import jupytext
import nbformat


def read(script: str) -> nbformat.NotebookNode:
    """Return the notebook of a jupytext script, which need not name a kernel."""
    notebook = jupytext.reads(script, fmt="py:percent")
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata.update(kernelspec=kernel, language_info={"name": "python"})
    return notebook
