"""The program that starts MPI ranks."""

import os
import shutil
import sys
from pathlib import Path


def find_mpiexec() -> str | None:
    """Return the launcher beside this Python, which suits its MPI, or else the one on PATH."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=search)
