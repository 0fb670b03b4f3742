"""Solids from Gmsh, with f = 1 and s = 0.5: beside NGSolve, other degrees, and the last release."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.solids import SOLIDS
from benchmarks.speed.waiting import RELEASE, ROOT, released
from benchmarks.store import table

TOLERANCES = {
    "box": {"rtol": 1e-3},
    "box with slivers": {"rtol": 1e-3},
    "tube, one cell thick": {"rtol": 3e-3},
    "drilled block": {"tol": 1e-3},
    "tray with thin walls": {"rtol": 2e-2},
    "comb": {"rtol": 2e-2},
    "graded to a cavity": {"rtol": 3e-3},
    "bracket with slivers": {"rtol": 1e-2},
    "faceted cylinder": {"rtol": 1e-3},
    "curved drilled block": {"rtol": 3e-3},
    "drilled block of hexahedra": {"rtol": 3e-3},
    "drilled plate of flat cells": {"rtol": 1e-2},
}

# Only names that the release has are used. A few cheap solves load the compiled code.
_JOB = """
import json, resource, sys, time, warnings
from mpi4py import MPI
import dolfinx, numpy as np
import dolfinx_multimesh as dmm

path, degree, options, peer = json.loads(sys.argv[1])
warnings.simplefilter("ignore")
mesh, small = dmm.read_mesh(path).mesh, dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5)
small.geometry.x[:, 0] **= 2.5
for p in range(2, 5):
    problem = dmm.FractionalProblem(small, 0.9, 1.0, degree=p)
    problem.solve(rtol=0.1, layers=True, max_iterations=1).u
dmm.FractionalProblem(mesh, 0.9, 1.0, degree=2).solve(rtol=0.1, max_iterations=1).u
start = time.perf_counter()
result = dmm.FractionalProblem(mesh, 0.5, 1.0, degree=degree).solve(**options)
union = result.u.function_space.mesh
found = {"seconds": time.perf_counter() - start, "degree": result.degree}
found |= {"bytes": 1024 * resource.getrusage(0).ru_maxrss, "dofs": result.history[-1].dofs}
found["cells"] = mesh.topology.index_map(3).size_global
assert result.converged
if peer and union.geometry.cmaps[0].degree == 1:
    from benchmarks.peers import hp
    import ufl

    start = time.perf_counter()
    norm = hp.solve_on(union.geometry.x, union.geometry.dofmaps[0], result.degree, result.scheme)
    found["peer"] = time.perf_counter() - start
    ours = dolfinx.fem.assemble_scalar(dolfinx.fem.form(result.u**2 * ufl.dx)) ** 0.5
    found["apart"] = abs(norm - ours) / result.tolerance
print(json.dumps(found))
"""


def solids() -> str:
    """Time "auto", and NGSolve's solve of the same terms on the mesh and degree that it found."""
    rows = []
    for name, tolerance in TOLERANCES.items():
        run = _solve(name, peer=True)
        sizes = f"{run['cells']:,}", _words(tolerance), run["degree"], f"{run['dofs']:,}"
        ours = f"{run['seconds']:.1f}", f"{run['bytes'] / 1e9:.2f}"
        peer = run.get("peer")
        theirs = (f"{peer:.1f}", f"{run['seconds'] / peer:.2f}") if peer else ("", "")
        if peer and run["apart"] > 1:
            theirs = f"{peer:.1f}, not within the tolerance", ""
        rows.append([name, *sizes, *ours, *theirs])
    header = ["Solid", "Cells", "Tolerance", "Degree", "Unknowns", "Seconds", "Peak GB"]
    return table([*header, "NGSolve: seconds", "Ours / NGSolve"], rows)


def degrees() -> str:
    """Time "auto" against the degrees next to its choice, with layers where they pay."""
    rows = []
    for name in TOLERANCES:
        ours = _solve(name)
        others = [p for p in (ours["degree"] - 1, ours["degree"] + 1) if 2 <= p <= 5]
        seconds = {p: _solve(name, p, layers=True)["seconds"] for p in others}
        best = min(seconds, key=seconds.get)
        times = f"{ours['seconds']:.1f}", best, f"{seconds[best]:.1f}"
        rows.append([name, ours["degree"], *times, f"{ours['seconds'] / seconds[best]:.2f}"])
    return table(["Solid", "Auto: degree", "Seconds", "Best other", "Seconds", "Ratio"], rows)


def release() -> str:
    """Time "auto" against itself at the last release."""
    rows = []
    with released() as tree:
        for name in "box", "drilled block", "tube, one cell thick":
            before, now = _solve(name, tree=tree), _solve(name)
            figures = [f"{x['seconds']:.1f} s, {x['bytes'] / 1e9:.2f} GB" for x in (before, now)]
            rows.append([name, *figures, f"{before['seconds'] / now['seconds']:.1f}"])
    return table(["Solid", f"At {RELEASE}", "Now", "Times faster"], rows)


def _solve(
    name: str, degree: int | str = "auto", *, peer: bool = False, tree: Path = ROOT, **options: Any
) -> dict[str, Any]:
    """Return the figures of one solve, in a new process with the package of `tree`."""
    with tempfile.TemporaryDirectory() as folder:
        SOLIDS[name](path := Path(folder) / "solid.msh")
        job = json.dumps([str(path), degree, TOLERANCES[name] | options, peer])
        variables = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-c", _JOB, job]
        run = subprocess.run(command, cwd=tree, env=variables, stdout=subprocess.PIPE, check=True)
    figures: dict[str, Any] = json.loads(run.stdout.splitlines()[-1])
    print(name, figures, flush=True)
    return figures


def _words(tolerance: dict[str, float]) -> str:
    return ", ".join(f"{key} {value:.0e}" for key, value in tolerance.items())
