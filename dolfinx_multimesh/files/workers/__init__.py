"""Libraries that read a file in a process of their own: h5py and meshio.

Each has a script in this folder, which unpickles its arguments from standard input, and then either
pickles its result to standard output or exits with a line that says why it cannot.
"""

import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import meshio

from dolfinx_multimesh.files.contents import scan

# What meshio may use: a fixed allowance, and more for each byte of the file.
_SECONDS, _SECONDS_PER_BYTE = 5.0, 5e-6
_MEMORY, _MEMORY_PER_BYTE = 2**30, 200


def read_hdf5(path: Path, *request: object) -> Any:
    """Return what `hdf5_worker.py` reads for a request."""
    worker = _run("hdf5_worker.py", path, scan.MAX_VALUES, *request)
    if worker.returncode:
        raise ValueError(_last_words(worker) or f"{path.name} is damaged: HDF5 crashed on it")
    return pickle.loads(worker.stdout)


def read_hdf5_trees(data: bytes, name: str, pattern: str) -> dict[str, Any]:
    """Read the members of an HDF5 file's root whose names match, from the file's contents."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(data)
        return read_hdf5(Path(folder, name), "trees", pattern)


def run_meshio(files: dict[str, bytes], form: str) -> tuple[meshio.Mesh, str]:
    """Read the first of some files, given by name and contents. Return also meshio's warnings."""
    size = sum(map(len, files.values()))
    limits = [_SECONDS + _SECONDS_PER_BYTE * size, _MEMORY + _MEMORY_PER_BYTE * size]
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        worker = _run("meshio_worker.py", Path(folder, next(iter(files))), form, *limits)
    if worker.returncode:
        reason = _last_words(worker)
        if worker.returncode == -signal.SIGPROF:
            reason = "meshio does not come to its end"
        elif worker.returncode != 1:
            reason = f"meshio stopped with status {worker.returncode}. {reason}"
        raise ValueError(
            f"{reason}. Either it is incomplete, or it uses a part of the format {form} that "
            "meshio lacks; export it as Gmsh, MED or Abaqus, or open and save it in Gmsh or "
            "ParaView"
        )
    plain = re.sub(r"\x1b\[[\d;]*m", "", worker.stderr.decode(errors="replace"))
    return pickle.loads(worker.stdout), " ".join(plain.split())


def _run(name: str, *arguments: object) -> subprocess.CompletedProcess[bytes]:
    """Run a script by its path, so that it imports neither this package nor MPI."""
    return subprocess.run(
        [sys.executable, "-P", "-Wignore", Path(__file__).with_name(name)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        input=pickle.dumps(arguments),
        capture_output=True,
    )


def _last_words(worker: subprocess.CompletedProcess[bytes]) -> str:
    return worker.stderr.decode(errors="replace").strip().rpartition("\n")[2]
