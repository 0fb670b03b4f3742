"""The disc beside the square, and beside NGSolve's `RefineHP`."""

from benchmarks.speed.job import launch
from benchmarks.speed.problems import DISC, SQUARES
from benchmarks.store import table


def disc() -> str:
    """Time NGSolve on the disc, and then ours to its relative error on the disc and the square."""
    rows = []
    for problem, spec in DISC.items():
        peer = launch(problem=problem, solver="hp", degree=spec.hp[0], size=spec.error / 3)
        rtol, job = peer["error"] / spec.exact().norm, {"solver": "multimesh", "degree": "auto"}
        ours = launch(problem=problem, size=peer["error"], **job)
        squares = [
            launch(problem=name, size=rtol * square.exact().norm, true_error=False, **job)
            for name, square in SQUARES.items()
            if square.s == spec.s
        ]
        flat = min(squares, key=lambda run: run["seconds"])
        rows.append(
            [
                *(spec.s, ", ".join(map(str, spec.hp)), f"{peer['error']:.1e}"),
                *(f"{peer['seconds']:.2f}", ours["degree"], f"{ours['error']:.1e}"),
                *(f"{run['seconds']:.2f}" for run in (ours, flat)),
                *(f"{ours['seconds'] / run['seconds']:.2f}" for run in (peer, flat)),
            ]
        )
    peer = ["NGSolve: degree, layers, ratio", "Error", "Seconds"]
    ours = ["Ours: degree", "Error", "Seconds", "Seconds on the faster square"]
    return table(["s", *peer, *ours, "Ours / NGSolve", "Disc / square"], rows)
