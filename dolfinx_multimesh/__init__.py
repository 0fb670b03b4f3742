"""Adaptive multimesh solver for the spectral fractional Laplacian, on FEniCSx."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dolfinx_multimesh.common.requirements import check_dolfinx

check_dolfinx()

# The binary wheel of DOLFINx finds its MPI library only after mpi4py has loaded it.
import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from dolfinx_multimesh import cases, plot
    from dolfinx_multimesh.files import MeshData, read_mesh
    from dolfinx_multimesh.marking import mark
    from dolfinx_multimesh.output.reading import read_solution
    from dolfinx_multimesh.problem import ConvergenceWarning, FractionalProblem
    from dolfinx_multimesh.rational import RationalScheme, bura, sinc
    from dolfinx_multimesh.result import Result
    from dolfinx_multimesh.spectral import ConditionedField, MaternField, SpectralOperator
    from dolfinx_multimesh.steps import Multimesh

__all__ = [
    "ConditionedField",
    "ConvergenceWarning",
    "FractionalProblem",
    "MaternField",
    "MeshData",
    "Multimesh",
    "RationalScheme",
    "Result",
    "SpectralOperator",
    "bura",
    "cases",
    "mark",
    "plot",
    "read_mesh",
    "read_solution",
    "sinc",
]

# Names load on first use, so that `--help` does not wait for DOLFINx, Numba and matplotlib.
_HOMES = {
    "ConditionedField": "spectral",
    "ConvergenceWarning": "problem",
    "FractionalProblem": "problem",
    "MaternField": "spectral",
    "MeshData": "files",
    "Multimesh": "steps",
    "RationalScheme": "rational",
    "Result": "result",
    "SpectralOperator": "spectral",
    "bura": "rational",
    "mark": "marking",
    "read_mesh": "files",
    "read_solution": "output.reading",
    "sinc": "rational",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _HOMES.get(name) not in ("marking", "rational"):
            # Once loaded, DOLFINx itself says which it is, and how it was built.
            import_module("dolfinx")
            check_dolfinx()
        module = import_module(f"{__name__}.{_HOMES.get(name, name)}")
        return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return list(__all__)
