"""What a user waits for besides the solve, and what a result costs as a source."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.store import table

ROOT = Path(__file__).resolve().parents[2]
# The peer: the package at this commit.
RELEASE = "f858557"

# Only names that that commit has are used.
_EXAMPLE = """
import json, sys, time
from mpi4py import MPI
from dolfinx import mesh
from dolfinx_multimesh import FractionalProblem

degree, tol, folder = json.loads(sys.argv[1])
square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
start = time.perf_counter()
result = FractionalProblem(square, s=0.5, f=1.0, degree=degree).solve(tol=tol)
seconds = {"solve": time.perf_counter() - start}
if folder:
    result.evaluate([0.5, 0.5])
    start = time.perf_counter()
    result.write(folder, overwrite=True)
    seconds["write"] = time.perf_counter() - start
print(json.dumps(seconds))
"""


def first_solve() -> str:
    """Time the first solve on the square, with empty and with filled compile caches."""
    rows = []
    with released() as release:
        for degree, tol in [("auto", 1e-5), (1, 1e-4), (2, 1e-5), (3, 1e-5)]:
            runs = []
            for tree, count in (ROOT, 2), (release, 1):
                with tempfile.TemporaryDirectory() as folder:
                    caches = {"NUMBA_CACHE_DIR": folder, "XDG_CACHE_HOME": folder}
                    runs += [_example(tree, degree, tol, None, caches) for _ in range(count)]
            empty, filled, before = (run["solve"] for run in runs)
            figures = f"{empty:.1f}", f"{filled:.1f}", f"{before:.1f}", f"{empty / before:.2f}"
            rows.append([degree, f"{tol:.0e}", *figures])
    peer = [f"Empty, at {RELEASE}", "Ratio"]
    return table(["Degree", "Tolerance", "Seconds, empty caches", "Filled caches", *peer], rows)


def writing(repeats: int = 3) -> str:
    """Time a new process's first `result.write`, which also loads matplotlib."""
    with tempfile.TemporaryDirectory() as folder:
        # The cases take turns, and the first round fills the caches.
        runs = [
            [_example(ROOT, degree, 1e-5, folder, {})["write"] for degree in (2, "auto")]
            for _ in range(1 + repeats)
        ]
    seconds = np.median(runs[1:], axis=0)
    rows = [[degree, f"{x:.2f}"] for degree, x in zip((2, "auto"), seconds, strict=True)]
    return table(["Degree", "Seconds of `write`"], rows)


def fine_mesh() -> str:
    """Time a solve whose first mesh is fine enough, in Poisson solves on that mesh."""
    # Loaded late, as in `_solve`.
    from benchmarks.operators import job
    from dolfinx_multimesh import FractionalProblem

    def solve(mesh: Any) -> Any:
        return FractionalProblem(mesh, 0.5, lambda x: x[0] * x[1]).solve(progress=False).u

    solve(job.unit_box(2, 40)[0].mesh)
    V, bc = job.unit_box(2, 400)
    # They take turns, since the machine's speed drifts.
    turns = [(job.median(lambda: solve(V.mesh), 1), job.poisson(V, bc, 3)) for _ in range(5)]
    seconds, unit = np.median(turns, axis=0)
    row = ["320,000 triangles", f"{seconds:.1f}", f"{unit:.2f}", f"{seconds / unit:.0f}"]
    return table(["Mesh", "Seconds", "One Poisson solve", "Ratio"], [row])


def chains() -> str:
    """Time `f=result` against `f=1`, on the same coarse mesh and to the same relative tolerance."""
    rows = []
    for dim, degree, rtol, before, after in [
        (2, 1, 1e-3, 0.45, 0.4),
        (2, 3, 1e-4, 0.45, 0.4),
        (2, "auto", 1e-5, 0.45, 0.4),
        (2, "auto", 1e-4, 0.1, 0.1),
        (2, "auto", 1e-5, 0.1, 0.8),
        (3, "auto", 3e-3, 0.45, 0.4),
    ]:
        earlier = _solve(dim, degree, rtol, before, 1.0)[0]
        plain, chained = (
            min(_solve(dim, degree, rtol, after, f)[1] for _ in range(3)) for f in (1.0, earlier)
        )
        label = f"{'square' if dim == 2 else 'cube'}, s = {after} after {before}"
        figures = f"{plain:.2f}", f"{chained:.2f}", f"{chained / plain:.2f}"
        rows.append([label, degree, f"{rtol:.0e}", *figures])
    return table(["Problem", "Degree", "rtol", "Seconds, `f=1`", "`f=result`", "Ratio"], rows)


def long_chain() -> str:
    """Time twenty solves with s = 0.05 on the square, each with the last as its source."""
    rows = []
    for degree, rtol in [("auto", 1e-3), (2, 2e-2)]:
        _solve(2, degree, rtol, 0.5, _solve(2, degree, rtol, 0.5, 1.0)[0])  # Loads the kernels.
        result, seconds = 1.0, []
        for _ in range(20):
            result, spent = _solve(2, degree, rtol, 0.05, result)
            seconds.append(spent)
        rows.append([degree, f"{rtol:.0e}", *(f"{seconds[k - 1]:.2f}" for k in (1, 2, 5, 10, 20))])
    return table(["Degree", "rtol", "Seconds, link 1", "2", "5", "10", "20"], rows)


def _solve(dim: int, degree: int | str, rtol: float, s: float, f: Any) -> tuple[Any, float]:
    """Return the result on the unit box, and the seconds from creating the problem on."""
    # Loaded late, so that the other parts start their processes from one without MPI.
    from dolfinx_multimesh import FractionalProblem

    # isort: split
    from benchmarks.meshes import box

    mesh, start = box(dim, 8 if dim == 2 else 3), time.perf_counter()
    result = FractionalProblem(mesh, s, f, degree=degree).solve(rtol=rtol, progress=False)
    return result, time.perf_counter() - start


def _example(
    tree: Path, degree: int | str, tol: float, folder: str | None, variables: dict[str, str]
) -> dict[str, float]:
    """Run the example in a new process, with the package of `tree`."""
    command = [sys.executable, "-c", _EXAMPLE, json.dumps([degree, tol, folder])]
    run = subprocess.run(
        command, cwd=tree, env=os.environ | variables, stdout=subprocess.PIPE, check=True
    )
    return json.loads(run.stdout.splitlines()[-1])


@contextmanager
def released() -> Iterator[Path]:
    """Yield a folder with the release's package, from this clone's history."""
    command = ["git", "archive", RELEASE, "dolfinx_multimesh"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
