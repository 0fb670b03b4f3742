"""Importing the package beside a DOLFINx that it cannot use, of which these are stand-ins."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize(
    ("version", "petsc4py", "statement", "cause"),
    [
        ("0.10.0", "built", "import dolfinx_multimesh", "installed version is 0.10.0"),
        ("0.110.1", "built", "import dolfinx, dolfinx_multimesh", "installed version is 0.110.1"),
        ("0.11.0", "absent", "import dolfinx_multimesh", "petsc4py, which is not installed"),
        ("0.11.0", "unused", "from dolfinx_multimesh import read_mesh", "built without it"),
    ],
)
def test_the_import_names_the_cause(tmp_path, version, petsc4py, statement, cause):
    files = {
        "dolfinx/__init__.py": f"__version__, has_petsc4py = {version!r}, {petsc4py == 'built'}",
        f"fenics_dolfinx-{version}.dist-info/METADATA": f"Name: fenics-dolfinx\nVersion: {version}",
        "mpi4py/MPI.py": "",
        "other/__init__.py" if petsc4py == "absent" else "petsc4py/__init__.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    command = [sys.executable, "-S", "-c", statement]
    run = subprocess.run(command, cwd=ROOT, env={"PYTHONPATH": tmp_path}, capture_output=True)
    message = run.stderr.decode().splitlines()[-1]
    assert message.startswith("ImportError: dolfinx_multimesh needs DOLFINx 0.11")
    assert cause in message
