"""The decisions of scripts/setup.sh, with stand-ins for the interpreters, conda and pip."""

import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "setup.sh"
TOOLS = ["bash", "cat", "chmod", "cksum", "cp", "dirname", "ln", "mkdir", "rm", "sed", "touch"]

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

# Makes an environment with DOLFINx and a compiler, and records where it would keep its files.
CONDA = """#!/usr/bin/env bash
echo "${0##*/}" >>"$LOG"; [[ -z $CONDA_FAILS ]] || exit 1
echo "$*" >arguments
while [[ $1 != --prefix ]]; do shift; done
mkdir -p "$2/bin"; cp "${0%/*}"/{python3,gcc} "$2/bin"; touch "$2/bin/dolfinx"
printf '%s\\n' "$HOME" "$2" "$CONDA_PKGS_DIRS" "$MAMBA_ROOT_PREFIX" "$XDG_CACHE_HOME" >places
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
    """A checkout and a PATH with an old Python."""

    def __init__(self, root):
        self.root, self.bin, self.project = root, root / "bin", root / "project"
        add_python(self.bin)
        for tool in TOOLS:
            (self.bin / tool).symlink_to(shutil.which(tool))
        executable(self.bin / "gcc", "")
        executable(self.bin / "uname", "#!/bin/sh\necho Linux x86_64\n")
        for script in SCRIPT, SCRIPT.with_name("interpreters.sh"):
            executable(self.project / "scripts" / script.name, script.read_text())
        shutil.copy(SCRIPT.parents[1] / "environment.yml", self.project)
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
        self.said = run.stdout
        return log.read_text().split()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path / "my machine")


@pytest.fixture
def with_conda(tmp_path):
    """A machine that could use conda or the wheel."""
    machine = Machine(tmp_path / "machine")
    machine.add_pyenv()
    executable(machine.bin / "conda", CONDA)
    return machine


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
    assert machine.run(error="Unset PYTHONPATH", PYTHONPATH="old-dolfinx") == []


def test_the_wheel_is_said_to_be_a_third_partys(machine):
    machine.add_pyenv()
    machine.run()
    assert "dolfinx-solver-real" in machine.said and "third party" in machine.said


def test_conda_is_preferred_to_the_wheel_and_stays_in_the_checkout(with_conda):
    (with_conda.root / ".condarc").write_text("a mirror")
    assert with_conda.run("test") == ["conda", "venv", ".[test]"]
    assert with_conda.run() == []
    places = (with_conda.project / "places").read_text().splitlines()
    assert len(places) == 5 and Path(places[0], ".condarc").read_text() == "a mirror"
    assert all(Path(place).is_relative_to(with_conda.project) for place in places)
    assert ".venv/conda/bin/gcc" in (with_conda.project / ".venv/bin/gcc").read_text()


@pytest.mark.parametrize("faster", ["mamba", "micromamba"])
def test_the_faster_installers_come_first(with_conda, faster):
    executable(with_conda.bin / faster, CONDA)
    assert with_conda.run()[0] == faster


def test_an_existing_dolfinx_is_preferred_to_conda(with_conda):
    add_python(with_conda.bin, "dolfinx")
    assert with_conda.run() == ["venv", "."]


def test_conda_needs_no_compiler_and_no_x86(with_conda):
    executable(with_conda.bin / "uname", "#!/bin/sh\necho Darwin arm64\n")
    assert with_conda.run(CC="absent") == ["conda", "venv", "."]


def test_a_failure_of_conda_is_not_hidden_by_the_wheel(with_conda):
    assert with_conda.run(error="could not install environment.yml", CONDA_FAILS="1") == ["conda"]
    assert with_conda.run() == ["conda", "venv", "."]


def test_a_changed_environment_file_is_installed(with_conda):
    with_conda.run()
    with (with_conda.project / "environment.yml").open("a") as file:
        file.write("  - gmsh\n")
    assert with_conda.run() == ["conda", "venv", "."]
    listed = yaml.safe_load((with_conda.project / "environment.yml").read_text())["dependencies"]
    arguments = (with_conda.project / "arguments").read_text()
    assert arguments.endswith(f"--override-channels --channel conda-forge {' '.join(listed)}\n")
    assert with_conda.run() == []


def test_an_activated_environment_is_not_its_own_foundation(with_conda):
    with_conda.run(error="pip could not install", PIP_FAILS="1")
    active = f"{with_conda.project / '.venv/bin'}:{with_conda.bin}"
    assert with_conda.run(PATH=active) == ["conda", "venv", "."]


def test_the_source_can_be_chosen_but_a_working_environment_stays(with_conda):
    assert with_conda.run(error="must be own, conda or wheel", DOLFINX_FROM="pip") == []
    assert with_conda.run(error="No DOLFINx 0.11", DOLFINX_FROM="own") == []
    assert with_conda.run(error="its own Python", DOLFINX_FROM="conda", PYTHON="python3") == []
    assert with_conda.run(DOLFINX_FROM="wheel") == ["venv", ".[binary]"]
    assert with_conda.run() == []
    assert with_conda.run(error="was made with wheel", DOLFINX_FROM="conda") == []


def test_a_named_python_is_not_replaced_by_condas(with_conda):
    python = next(with_conda.root.glob(".pyenv/**/python3"))
    assert with_conda.run(PYTHON=python) == ["venv", ".[binary]"]


def test_conda_is_passed_over_in_a_path_with_a_space(machine):
    machine.add_pyenv()
    assert machine.run(error="none of micromamba", DOLFINX_FROM="conda") == []
    executable(machine.bin / "conda", CONDA)
    assert machine.run(error="path with a space", DOLFINX_FROM="conda") == []
    assert machine.run() == ["venv", ".[binary]"]
    assert "path with a space" in machine.said
