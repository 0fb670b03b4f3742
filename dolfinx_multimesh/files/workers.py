"""Running the scripts that read a file in a process of their own."""

import os
import subprocess
import sys
from pathlib import Path


def run_worker(name: str, *arguments: object) -> subprocess.CompletedProcess[bytes]:
    """Run a script of this folder. Run by path, it imports neither this package nor MPI."""
    return subprocess.run(
        [sys.executable, "-P", Path(__file__).with_name(name), *map(str, arguments)],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )


def last_words(worker: subprocess.CompletedProcess[bytes]) -> str:
    """Return the last line that a worker wrote to standard error."""
    return worker.stderr.decode(errors="replace").strip().rpartition("\n")[2]
