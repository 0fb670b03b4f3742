"""Running the scripts that read a file in a process of their own."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

from dolfinx_multimesh.files.contents.raw import MAX_VALUES


def run_worker(name: str, *arguments: object) -> subprocess.CompletedProcess[bytes]:
    """Run a script of this folder, which gets its arguments pickled on standard input.

    Run by path, it imports neither this package nor MPI.
    """
    return subprocess.run(
        [sys.executable, "-P", "-Wignore", Path(__file__).with_name(name)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        input=pickle.dumps(arguments),
        capture_output=True,
    )


def last_words(worker: subprocess.CompletedProcess[bytes]) -> str:
    """Return the last line that a worker wrote to standard error."""
    return worker.stderr.decode(errors="replace").strip().rpartition("\n")[2]


def read_hdf5(path: Path, *request: object) -> Any:
    """Return what `hdf5_worker.py` reads for a request."""
    worker = run_worker("hdf5_worker.py", path, MAX_VALUES, *request)
    if worker.returncode:
        raise ValueError(last_words(worker) or f"{path.name} is damaged: HDF5 crashed on it")
    return pickle.loads(worker.stdout)
