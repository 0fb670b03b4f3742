"""One measurement, in a process of its own so that its peak memory is its own."""

import json
import math
import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.exact import l2_error
from benchmarks.launcher import find_mpiexec
from benchmarks.peers import discrete, ex33, plain
from benchmarks.speed.problems import PROBLEMS, signs
from dolfinx_multimesh.adaptive.loop import estimates, snapshot, sums
from dolfinx_multimesh.adaptive.loop.faceting import CurveWarning
from dolfinx_multimesh.rational import size_scheme


def launch(ranks: int = 1, environment: dict[str, str] | None = None, **job: Any) -> dict[str, Any]:
    """Run `measure(**job)` in a child process with one thread, and return its figures."""
    command = [sys.executable, "-m", "benchmarks.speed.job", json.dumps(job)]
    if ranks > 1:
        command = [find_mpiexec() or "mpiexec", "-n", str(ranks), *command]
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    started = time.perf_counter()
    child = subprocess.run(
        command, env=os.environ | threads | (environment or {}), stdout=subprocess.PIPE, check=True
    )
    figures = json.loads(child.stdout.splitlines()[-1])
    print(job, {key: f"{x:.3g}" for key, x in figures.items() if isinstance(x, float)}, flush=True)
    return figures | {"process": time.perf_counter() - started}


def measure(
    problem: str,
    solver: str,
    degree: int | str,
    size: float,
    true_error: bool = True,
) -> dict[str, Any]:
    """Time one solve, from making the mesh to having the solution as a `Function`.

    A small solve loads the compiled code first, and short runs are repeated for their median.

    Args:
        problem: A key of `PROBLEMS`.
        solver: "ex33", "plain", "hp", a strategy, or "paper" and a strategy for its settings.
        degree: The Lagrange degree.
        size: The tolerance of the adaptive solvers, or the cells a side of the uniform ones.
            For "hp", the error that its scheme may have.
        true_error: Whether to measure the error.
    """
    spec, figures = PROBLEMS[problem], dict[str, Any]()
    union_clock = _clock(
        [
            (sums.UnionMesh, "__init__"),
            (estimates, "summed"),
            (estimates, "solution_norm"),
            (snapshot, "total"),
        ]
    )

    if solver == "hp":
        from benchmarks.peers import hp

        lowest = spec.exact().lambda_min if spec.round else spec.dim * math.pi**2
        # The scheme's error is multiplied by the norm of f.
        scheme = size_scheme("bura", spec.s, size / math.sqrt(math.pi if spec.round else 1), lowest)
        script = hp.solve_disc if spec.round else partial(hp.solve_hp, spec.dim)
        script = hp.solve_checkerboard if spec.f is signs else script

    def solve(size: float) -> Any:
        if solver == "plain":
            return plain.solve_plain(spec.s, spec.f, int(size), degree, spec.error, dim=spec.dim)
        if solver == "hp":
            return script(*(spec.hp if size else (2, 1, 0.5)), scheme)
        options = dmm.cases.paper_settings(spec.s) if solver.startswith("paper") else {}
        result = dmm.FractionalProblem(spec.mesh(), spec.s, spec.source(), degree=degree).solve(
            size, strategy=solver.split()[-1], max_dofs=10**7, progress=False, **options
        )
        figures["dofs"] = [record.dofs for record in result.history]
        figures["term dofs"] = [term.dofs for term in result.terms]
        figures["degree"] = result.degree
        return result.u

    if solver == "ex33":
        halvings = (int(size) & -int(size)).bit_length() - 1
        run = ex33.run_ex33(spec.s, degree, halvings, dim=spec.dim, coarse=int(size) >> halvings)
        figures |= {"seconds": run.seconds, "bytes": float(run.peak_bytes)}
        u = discrete.solve_discrete(spec.s, spec.f, int(size), degree, dim=spec.dim)
    else:
        # "auto" would choose another degree, and so other code, for a looser tolerance.
        looser = 1 if degree == "auto" else 30 * 4 ** (3 - min(degree, 3)) / 2**spec.dim
        solve({"plain": 4, "hp": 0}.get(solver, looser * size))
        figures["bytes before"], runs = _peak(), list[tuple[float, float]]()
        while not runs or len(runs) < _repeats(runs[0][0]):
            union_clock.clear()
            started = time.perf_counter()
            u = solve(size)
            runs.append(
                MPI.COMM_WORLD.allreduce((time.perf_counter() - started, sum(union_clock)), MPI.MAX)
            )
        figures["seconds"], figures["union seconds"] = sorted(runs)[len(runs) // 2]
        figures["bytes"] = _peak()
    if true_error and solver == "hp" and (spec.round or spec.f is signs):
        figures["error"] = hp.graded_error(u, spec.exact())
    elif true_error and solver == "hp":
        figures["error"] = hp.hp_error(u, *spec.hp[1:], spec.exact())
    elif true_error:
        figures["error"] = l2_error(u, spec.exact(), scatter=0.01)
    return figures


def _repeats(seconds: float) -> int:
    """Return how often to run. The shortest runs fill about three seconds, to even out noise."""
    return 1 if seconds >= 4 else 3 if seconds >= 1 else max(5, int(3 / seconds) | 1)


def _peak() -> float:
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _clock(functions: list[tuple[Any, str]]) -> list[float]:
    """Return a list to which each call of the (owner, name) `functions` adds its seconds."""
    seconds: list[float] = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(function)
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            outcome = function(*arguments)
            seconds.append(time.perf_counter() - started)
            return outcome

        return call

    for owner, name in functions:
        setattr(owner, name, timed(getattr(owner, name)))
    return seconds


if __name__ == "__main__":
    # The drilled solid is timed as the polyhedron that it is.
    warnings.simplefilter("ignore", CurveWarning)
    measured = measure(**json.loads(sys.argv[1]))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(measured))
