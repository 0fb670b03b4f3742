"""The text files that describe a result: its summary and its history."""

import csv
import json
import math
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.version import version

# Version 2 adds curved cells and surfaces. Other results keep version 1, which all releases read.
FORMAT_VERSION = 2

_COLUMNS = (
    "iteration",
    "dofs",
    "solved_dofs",
    "seconds",
    "error_estimate",
    "triangle_estimate",
    "union_estimate",
)
_TERM_KEYS = ("a", "b", "c", "dofs", "refinements", "estimate")


def write_history(path: Path, result: Outcome) -> None:
    """Write one row for each iteration. An estimate that was not computed is left empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(_COLUMNS)
        writer.writerows([getattr(record, key) for key in _COLUMNS] for record in result.history)


def write_summary(
    path: Path, result: Outcome, stop_reason: str | None, inputs: Mapping[str, Any] | None
) -> None:
    """Write the outcome and the options as strict JSON."""
    last, internals = result.history[-1], result.internals
    options = {f.name: getattr(internals.options, f.name) for f in fields(internals.options)}
    del options["progress"]
    if not isinstance(options["scheme"], str):
        options["scheme"] = "given"
    unfinished = internals.obstacle or stop_reason or "the caller stopped the loop"
    chart = internals.u.forest.chart
    summary = {
        "format_version": FORMAT_VERSION if chart else 1,
        "package_version": version(),
        "converged": result.converged,
        "stop_reason": "converged" if result.converged else unfinished,
        "error_estimate": result.error_estimate,
        "tolerance": result.tolerance,
        "s": result.scheme.s,
        "degree": internals.u.degree,
        "dimension": internals.coarse.dim,
        "coordinates": internals.coarse.points.shape[1],
        "geometry_degree": chart.degree if chart else 1,
        "lambda_min": internals.lambda_min,
        "iterations": len(result.history),
        "dofs": last.dofs,
        "cells": len(internals.u.cut),
        "seconds": last.seconds,
        "ranks": internals.coarse.comm.size,
        "options": options,
        "inputs": inputs or {},
        "terms": [{key: getattr(term, key) for key in _TERM_KEYS} for term in result.terms],
    }
    text = json.dumps(_plain(summary), indent=2, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _plain(value: Any) -> Any:
    """Return `value` in Python's own types, with None for numbers that JSON does not have."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
