"""Whether the installed DOLFINx is one that this package works with."""

import sys
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

_SERIES = "0.11"
_ADVICE = (
    "Use `conda install -c conda-forge fenics-dolfinx=0.11`, or the Docker image "
    "ghcr.io/fenics/dolfinx/dolfinx:v0.11.0. Or, for a third party's wheel on Linux x86-64 with "
    'Python 3.12 or newer, run `pip install ".[binary]"` in a clone of dolfinx_multimesh, in a new '
    "environment."
)


def check_dolfinx() -> None:
    """Raise an `ImportError` with the cause, as far as it shows without loading DOLFINx."""
    if cause := _fault():
        raise ImportError(f"dolfinx_multimesh needs DOLFINx {_SERIES}{cause}. {_ADVICE}")


def _fault() -> str | None:
    loaded = sys.modules.get("dolfinx")
    if loaded is not None:
        versions = [getattr(loaded, "__version__", "unknown")]
    elif spec := find_spec("dolfinx"):
        beside = [str(Path(folder).parent) for folder in spec.submodule_search_locations or ()]
        versions = [d.version for d in metadata.distributions(name="fenics-dolfinx", path=beside)]
    else:
        return ", which is not installed"
    if versions and not any(version.split(".")[:2] == _SERIES.split(".") for version in versions):
        return f", but the installed version is {versions[0]}"
    if not (sys.modules.get("petsc4py") or find_spec("petsc4py")):
        return " with petsc4py, which is not installed"
    if not getattr(loaded, "has_petsc4py", True):
        return " with petsc4py, but the installed one was built without it"
    return None
