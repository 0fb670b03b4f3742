"""Time MFEM's fractional solver, the example `ex33` in the optional `mfem` wheel, for f = 1."""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import permutations
from pathlib import Path

import numpy as np

# The wheel's build has rational coefficients for these powers only, and takes 0.5 for any other.
POWERS = (0.33, 0.5, 0.99)


@dataclass(frozen=True)
class Ex33Run:
    """What one run cost.

    Attributes:
        seconds: The wall time of the process.
        peak_bytes: Its peak resident memory.
        dofs: The number of unknowns that it reports, with those on the boundary.
        output: What it printed.
    """

    seconds: float
    peak_bytes: int
    dofs: int
    output: str


def find_ex33() -> Path | None:
    """Return the path of the program, or None if it is not installed."""
    spec = find_spec("mfem")
    if spec is None or spec.origin is None:
        return None
    program = Path(spec.origin).parent / "external" / "ser" / "examples" / "ex33"
    return program if program.is_file() else None


def run_ex33(s: float, order: int, refinements: int, *, dim: int = 2, coarse: int = 1) -> Ex33Run:
    """Solve on the unit square or cube with ``coarse * 2**refinements`` cells a side.

    Args:
        s: One of `POWERS`.
        order: The Lagrange degree.
        refinements: How often MFEM refines the mesh uniformly.
        dim: 2 for right triangles, 3 for tetrahedra.
        coarse: Cells a side in the mesh file, which are split as DOLFINx splits them by default.

    Raises:
        ValueError: If the program does not support the arguments.
        FileNotFoundError: If it is not installed.
        RuntimeError: If it fails.
    """
    if s not in POWERS:
        raise ValueError(f"ex33 supports only s in {POWERS}, not {s}")
    if dim not in (2, 3) or order < 1 or coarse < 1 or refinements < 0:
        raise ValueError("ex33 needs dim 2 or 3, order >= 1, coarse >= 1 and refinements >= 0")
    program = find_ex33()
    if program is None:
        raise FileNotFoundError("ex33 was not found: install it with `pip install mfem`")
    libraries = [str(program.parents[1] / "lib"), os.environ.get("LD_LIBRARY_PATH")]
    environment = os.environ | {
        "LD_LIBRARY_PATH": os.pathsep.join(filter(None, libraries)),
        "OMP_NUM_THREADS": "1",
    }
    command = [sys.executable, "-I", "-S", Path(__file__).with_name("measure.py"), program]
    # Without -no-vis the program opens a socket.
    command += f"-no-vis -m box.mesh -alpha {s} -o {order} -r {refinements}".split()
    with tempfile.TemporaryDirectory() as folder:
        write_mesh(Path(folder) / "box.mesh", dim, coarse)
        run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    dofs = re.search(r"degrees of freedom: (\d+)", run.stdout)
    if run.returncode or dofs is None:
        raise RuntimeError(f"ex33 failed:\n{run.stdout[-1000:]}{run.stderr[-1000:]}")
    output, _, cost = run.stdout.rstrip().rpartition("\n")
    seconds, peak_bytes = cost.split()
    return Ex33Run(float(seconds), int(peak_bytes), int(dofs[1]), output)


def write_mesh(path: Path, dim: int, side: int) -> None:
    """Write the unit square or cube in MFEM's format, with `side` cells a side.

    Each small cube has one simplex for each path along edges from its lowest to its highest corner.
    MFEM finds the boundary and orients the cells when it reads the file.
    """
    points = np.indices((side + 1,) * dim).reshape(dim, -1).T
    origins = np.flatnonzero((points < side).all(axis=1))
    strides = (side + 1) ** np.arange(dim)
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    cells = (origins[:, None, None] + paths).reshape(-1, dim + 1)
    geometry = {2: 2, 3: 4}[dim]
    with path.open("w") as file:
        file.write(f"MFEM mesh v1.0\n\ndimension\n{dim}\n\nelements\n{len(cells)}\n")
        np.savetxt(file, cells, fmt=f"1 {geometry}" + " %d" * (dim + 1))
        file.write(f"\nboundary\n0\n\nvertices\n{len(points)}\n{dim}\n")
        np.savetxt(file, points / side, fmt="%.17g")
