"""Check an installed package: its API, and the folder that its command wrote."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import dolfinx_multimesh as dmm


def check_api() -> None:
    """Solve for the square's first eigenfunction, which the solution is a known multiple of."""
    from dolfinx import mesh

    def mode(x: np.ndarray) -> np.ndarray:
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    result = dmm.FractionalProblem(square, s=0.5, f=mode).solve(tol=5e-4)
    exact = mode(result.u.function_space.tabulate_dof_coordinates().T) / (np.sqrt(2) * np.pi)
    assert result.converged
    assert np.abs(result.u.x.array - exact).max() < 5e-3


def check_output(folder: Path) -> None:
    """Check that the command converged and drew its picture."""
    assert json.loads((folder / "summary.json").read_text())["converged"]
    assert (folder / "summary.png").read_bytes().startswith(b"\x89PNG")


if __name__ == "__main__":
    assert Path(dmm.__file__).resolve().is_relative_to(Path(sys.prefix).resolve()), dmm.__file__
    check_api()
    check_output(Path(sys.argv[1]))
