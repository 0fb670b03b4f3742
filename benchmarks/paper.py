"""Rerun the test cases of Bespalov and Bulle's paper, and set its figures beside ours."""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import dolfinx_multimesh as dmm
from benchmarks.exact import BoxSolution, One, l2_error
from benchmarks.store import OUTPUT, remembered, table

POWERS = (0.1, 0.3, 0.5, 0.7, 0.9)
TOLERANCES = dict(zip(POWERS, (1e-3, 1e-4, 2e-5, 5e-6, 1e-6), strict=True))
# The paper gives no tolerance for case I, so its last value of η̃ stands in.
TOLERANCES_I = {0.3: 1.8e-3, 0.5: 3.8e-4, 0.7: 6.1e-5}
PROBLEMS = {"I": dmm.cases.case_i, "II": dmm.cases.case_ii, "III": dmm.cases.case_iii}

# For each case: a row's label, its strategy, our figure's name and format, and the paper's values.
_TERMS = ("Terms", "multimesh", "terms", "d", (408, 176, 149, 176, 408))
ROWS: dict[str, list[tuple[str, str, str, str, Any]]] = {
    "I": [
        (*_TERMS[:4], (176, 149, 176)),
        ("Unknowns", "multimesh", "dofs", ",d", (9485, 13365, 34781)),
        ("η", "multimesh", "triangle", ".1e", (3.4e-3, 8.2e-4, 1.4e-4)),
        ("η̃", "multimesh", "union", ".1e", (1.8e-3, 3.8e-4, 6.1e-5)),
        ("Rate of η", "multimesh", "triangle rate", ".2f", (0.70, 0.81, 0.90)),
        ("Rate of η̃", "multimesh", "union rate", ".2f", (0.82, 0.90, 0.96)),
        ("η / true error", "multimesh", "triangle effectivity", ".2f", None),
        ("η̃ / true error", "multimesh", "union effectivity", ".2f", None),
    ],
    "II": [
        _TERMS,
        ("Last iteration", "multimesh", "iteration", "d", (35, 30, 28, 28, 30)),
        ("Last iteration, single mesh", "single", "iteration", "d", (33, 32, 29, 30, 32)),
        ("Rate of η", "multimesh", "triangle rate", ".2f", (0.64, 0.82, 0.90, 0.93, 0.96)),
        ("Rate of η̃", "multimesh", "union rate", ".2f", (0.67, 0.89, 0.96, 0.98, 0.99)),
        ("Rate of η̃, single mesh", "single", "union rate", ".2f", (0.66, 0.86, 0.93, 0.97, 0.99)),
        ("Terms never refined", "multimesh", "never", ".0%", (None, 0.47, 0.46, 0.45, None)),
        ("Unknowns", "multimesh", "dofs", ",d", None),
        ("Cumulative cost", "multimesh", "cost", ".1e", None),
        ("Cumulative cost, single mesh", "single", "cost", ".1e", None),
    ],
    "III": [
        _TERMS,
        ("Last iteration", "multimesh", "iteration", "d", (39, 34, 33, 35, 40)),
        ("Rate of η", "multimesh", "triangle rate", ".2f", (0.64, 0.84, 0.93, 0.96, 0.98)),
        ("Rate of η̃", "multimesh", "union rate", ".2f", (0.67, 0.91, 0.97, 0.99, 1.00)),
        ("Unknowns", "multimesh", "dofs", ",d", None),
    ],
}


def run(case: str, s: float, tol: float, strategy: str) -> dict[str, Any]:
    """Solve with the paper's settings, and return its figures."""
    print(f"Case {case}, s = {s}, {strategy}", flush=True)
    started, settings = time.perf_counter(), dmm.cases.paper_settings(s)
    result = PROBLEMS[case](s).solve(tol, strategy=strategy, max_dofs=10**7, **settings)
    if not result.converged:
        raise RuntimeError(f"case {case} did not converge for s = {s}")
    history, last = result.history, result.history[-1]
    figures = {
        "seconds": time.perf_counter() - started,
        "terms": len(result.scheme),
        "iteration": last.iteration,
        "dofs": last.dofs,
        "cost": sum(record.solved_dofs for record in history[1:]),
        "never": float(np.mean([term.refinements == 0 for term in result.terms])),
    }
    exact = BoxSolution(s, [(1, (One(), One()))], (-1, -1), (1, 1)) if case == "I" else None
    error = exact and l2_error(result.u, exact)
    dofs = np.log([record.dofs for record in history[-15:]])
    for name in ("triangle", "union"):
        values = [getattr(record, f"{name}_estimate") for record in history[-15:]]
        figures[name], figures[f"{name} rate"] = values[-1], -np.polyfit(dofs, np.log(values), 1)[0]
        figures[f"{name} effectivity"] = error and values[-1] / error
    return figures


def report(case: str, runs: dict[tuple[float, str], Any]) -> str:
    """Return a case's table, with the paper's figures in brackets and a dash for missing runs."""
    powers, rows = sorted({s for s, _ in runs}), []
    for label, strategy, name, style, published in ROWS[case]:
        rows.append([label])
        for s, theirs in zip(powers, published or [None] * len(powers), strict=True):
            ours = format(runs[s, strategy][name], style) if runs[s, strategy] else "-"
            rows[-1].append(ours if theirs is None else f"{ours} ({theirs:{style}})")
    return f"### Case {case}\n\n" + table(["s", *map(str, powers)], rows)


def main() -> None:
    """Run what is asked for and not yet stored, and write the tables of all that is stored."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--s", nargs="+", type=float, choices=POWERS, default=POWERS)
    strategies = ["multimesh", "single"]
    parser.add_argument("--strategy", nargs="+", choices=strategies, default=strategies)
    parser.add_argument("--output", type=Path, default=OUTPUT / "paper", help="keeps the runs")
    asked, tables = parser.parse_args(), []
    for case in PROBLEMS:
        runs = {}
        for strategy in sorted({row[1] for row in ROWS[case]}):
            for s, tol in (TOLERANCES_I if case == "I" else TOLERANCES).items():
                wanted = case in asked.case and s in asked.s and strategy in asked.strategy
                task = partial(run, case, s, tol, strategy) if wanted else None
                runs[s, strategy] = remembered(asked.output, f"{case} {s} {strategy}", task)
        tables.append(report(case, runs))
    asked.output.mkdir(parents=True, exist_ok=True)
    (asked.output / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    print("\n" + "\n".join(tables))


if __name__ == "__main__":
    main()
