"""The decisions of scripts/setup.sh, with stand-ins for the interpreters and for pip."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "setup.sh"
TOOLS = ["bash", "cat", "chmod", "cksum", "cp", "dirname", "mkdir", "rm", "touch"]

# Answers the script's questions from marker files beside itself, and logs what it installs.
PYTHON = """#!/usr/bin/env bash
here=$(dirname "$0")
case "$*" in
    "-m venv"*) mkdir -p .venv/bin; cp "$0" .venv/bin/python; echo venv >>"$LOG"
        [[ ! -e $here/dolfinx ]] || touch .venv/bin/dolfinx ;;
    "-m pip"*) echo "${@: -1}" >>"$LOG"; [[ -z $PIP_FAILS ]] || exit 1
        [[ $* != *binary* ]] || touch "$here/dolfinx" ;;
    *dolfinx.__version__*) [[ -e $here/dolfinx && ! ( -e $here/bare && $* == *petsc4py* ) ]] ;;
    *version_info*) [[ -e $here/recent ]] ;;
    *find_spec*) [[ -z $PYTHONPATH ]] ;;
    *sys.executable*) echo "$0" ;;
    *'"CC"'*) echo "gcc -pthread" ;;
    *'"include"'*|*'"purelib"'*) echo "$here" ;;
esac
"""


def executable(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


def add_python(folder, *markers):
    executable(folder / "python3", PYTHON)
    for name in ("Python.h", *markers):
        (folder / name).touch()


class Machine:
    """A checkout and a PATH with an old Python, both in a folder whose name has a space."""

    def __init__(self, root):
        self.root, self.bin, self.project = root, root / "bin", root / "project"
        add_python(self.bin)
        for tool in TOOLS:
            (self.bin / tool).symlink_to(shutil.which(tool))
        executable(self.bin / "gcc", "")
        executable(self.bin / "uname", "#!/bin/sh\necho Linux x86_64\n")
        executable(self.project / "scripts" / "setup.sh", SCRIPT.read_text())
        (self.project / "pyproject.toml").write_text("first")

    def add_pyenv(self):
        add_python(self.root / ".pyenv" / "versions" / "3.12.1" / "bin", "recent")

    def run(self, *extras, error=None, **variables):
        """Return what was made and installed, after checking for success or for `error`."""
        log = self.root / "log"
        log.write_text("")
        run = subprocess.run(
            [self.project / "scripts" / "setup.sh", *extras],
            env={"PATH": self.bin, "HOME": self.root, "LOG": log, **variables},
            capture_output=True,
            text=True,
        )
        assert (run.returncode != 0) == bool(error), run.stderr
        assert (error or "") in run.stderr
        return log.read_text().split()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "my machine")


def test_each_extra_is_installed_once_and_again_when_the_project_changes(machine):
    machine.add_pyenv()
    assert machine.run() == ["venv", ".[binary]"]
    assert machine.run("test") == [".[binary,test]"]
    assert machine.run() == machine.run("test") == []
    (machine.project / "pyproject.toml").write_text("second")
    assert machine.run() == [".[binary]"]
    assert machine.run("test") == [".[binary,test]"]


def test_an_existing_dolfinx_is_preferred_to_the_wheel(machine):
    machine.add_pyenv()
    add_python(machine.bin, "dolfinx")
    executable(machine.bin / "mpiexec", '#!/bin/sh\necho "$0" "$@"\n')
    assert machine.run("test") == ["venv", ".[test]"]
    called = subprocess.check_output([machine.project / ".venv/bin/mpiexec", "-n"], text=True)
    assert called == f"{machine.bin / 'mpiexec'} -n\n"


def test_a_dolfinx_without_petsc4py_is_passed_over(machine):
    machine.add_pyenv()
    add_python(machine.bin, "dolfinx", "bare")
    assert machine.run() == ["venv", ".[binary]"]


def test_an_interrupted_setup_is_redone(machine):
    machine.add_pyenv()
    machine.run(error="pip could not install", PIP_FAILS="1")
    assert machine.run() == ["venv", ".[binary]"]
    machine.run("test", error="pip could not install", PIP_FAILS="1")
    assert machine.run("test") == [".[binary,test]"]


def test_a_moved_checkout_gets_a_new_environment(machine):
    machine.add_pyenv()
    machine.run()
    machine.project = machine.project.rename(machine.root / "moved")
    assert machine.run() == ["venv", ".[binary]"]


def test_the_users_own_environment_is_never_replaced(machine):
    machine.add_pyenv()
    folder = machine.project / ".venv" / "bin"
    executable(folder / "python", PYTHON)
    assert machine.run(error="Remove or rename it") == []
    (folder / "dolfinx").touch()
    assert machine.run("test") == [".[test]"]


def test_what_is_missing_is_named_before_anything_is_made(machine):
    assert machine.run(error="Python of 3.12 or newer") == []
    machine.add_pyenv()
    assert machine.run(error="PYTHON is python3", PYTHON="python3") == []
    assert machine.run(error="C compiler 'clang'", CC="clang") == []
    next(machine.root.glob(".pyenv/**/Python.h")).unlink()
    assert machine.run(error="no Python.h") == []
    executable(machine.bin / "uname", "#!/bin/sh\necho Darwin arm64\n")
    assert machine.run(error="Linux x86-64 only") == []


def test_the_wheel_is_not_installed_under_another_dolfinx(machine):
    machine.add_pyenv()
    assert machine.run(error="Unset PYTHONPATH", PYTHONPATH="old-dolfinx") == ["venv"]
