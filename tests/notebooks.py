"""Run notebooks in a real kernel of this Python."""

import json
import os
import sys
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


def run_notebook(notebook, folder):
    """Run a notebook, or a list of sources, in `folder`, and return its code cells."""
    if isinstance(notebook, list):
        notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, notebook)))
    # A kernel of our own: the user's "python3" may be another Python.
    kernels = folder / "kernels"
    (kernels / "here").mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    spec = {"argv": argv, "display_name": "here", "language": "python"}
    (kernels / "here" / "kernel.json").write_text(json.dumps(spec))
    manager = AsyncKernelManager(
        kernel_name="here", kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(kernels)])
    )
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [str(ROOT), env.get("PYTHONPATH")]))
    env["IPYTHONDIR"] = str(folder / "ipython")
    client = NotebookClient(notebook, km=manager, timeout=600)
    client.execute(cwd=str(folder), env=env, cleanup_kc=True)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def images(cell):
    """Return how many pictures a cell shows."""
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)
