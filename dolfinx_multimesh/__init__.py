"""Adaptive multimesh solver for the spectral fractional Laplacian, on FEniCSx."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if find_spec("dolfinx") is None:
    raise ImportError(
        "dolfinx_multimesh needs DOLFINx 0.11, which is not installed. On Linux x86-64 with "
        'Python 3.12 or newer, run `pip install ".[binary]"` in a clone of dolfinx_multimesh. '
        "Elsewhere, use `conda install -c conda-forge fenics-dolfinx=0.11`, or the Docker image "
        "ghcr.io/fenics/dolfinx/dolfinx:v0.11.0."
    )

# The binary wheel of DOLFINx finds its MPI library only after mpi4py has loaded it.
import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from dolfinx_multimesh import cases, plot
    from dolfinx_multimesh.files import MeshData, read_mesh
    from dolfinx_multimesh.marking import mark
    from dolfinx_multimesh.problem import ConvergenceWarning, FractionalProblem
    from dolfinx_multimesh.rational import RationalScheme, bura, sinc
    from dolfinx_multimesh.result import Result
    from dolfinx_multimesh.steps import Multimesh

__all__ = [
    "ConvergenceWarning",
    "FractionalProblem",
    "MeshData",
    "Multimesh",
    "RationalScheme",
    "Result",
    "bura",
    "cases",
    "mark",
    "plot",
    "read_mesh",
    "sinc",
]

# Names load on first use, so that `--help` does not wait for DOLFINx, Numba and matplotlib.
_HOMES = {
    "ConvergenceWarning": "problem",
    "FractionalProblem": "problem",
    "MeshData": "files",
    "Multimesh": "steps",
    "RationalScheme": "rational",
    "Result": "result",
    "bura": "rational",
    "mark": "marking",
    "read_mesh": "files",
    "sinc": "rational",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        if name in __all__:
            return import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
