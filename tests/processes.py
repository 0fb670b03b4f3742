"""Python in a child process, on one rank or several."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.launcher import find_mpiexec


def run_python(*arguments, ranks=1, timeout=240):
    """Return the standard output. A hang or a failure on any rank fails the test."""
    command = [sys.executable, *arguments]
    if ranks > 1:
        mpiexec = find_mpiexec() or pytest.skip("no mpiexec")
        command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments]
    tests = Path(__file__).parent
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(
            [str(tests.parent), str(tests), os.environ.get("PYTHONPATH", "")]
        ),
        "MPIEXEC_TIMEOUT": str(timeout - 10),
    }
    run = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=timeout)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout
