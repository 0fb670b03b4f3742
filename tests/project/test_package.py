"""Importing the package. scripts/check_package.sh checks installed copies."""

import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
COMES_WITH_DOLFINX = {"dolfinx", "basix", "ufl", "ffcx", "mpi4py", "petsc4py"}


def test_importing_without_dolfinx_says_how_to_get_it():
    # -S and -E leave only the standard library and the current folder on the path.
    command = [sys.executable, "-S", "-E", "-c", "import dolfinx_multimesh"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    message = run.stderr.splitlines()[-1]
    assert message.startswith("ImportError")
    for advice in ("DOLFINx 0.11", "[binary]", "conda", "Docker"):
        assert advice in message


def test_dependencies_are_what_the_package_imports():
    imported = set()
    for path in ROOT.glob("dolfinx_multimesh/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.add(node.module.split(".")[0])
    # IPython is imported only inside a notebook, which has it.
    imported -= {*sys.stdlib_module_names, *COMES_WITH_DOLFINX, "IPython", "dolfinx_multimesh"}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert imported == {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}


def test_conda_installs_the_same_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert set(project["dependencies"]) <= {name.removesuffix("-base") for name in listed}


def test_the_citation_is_of_this_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == project["version"]
