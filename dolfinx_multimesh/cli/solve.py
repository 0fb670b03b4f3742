"""The `solve` command."""

import warnings
from collections.abc import Generator, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import partial
from typing import Any

from mpi4py import MPI

from dolfinx_multimesh.adaptive.loop.faceting import CurveWarning
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.cli import console, domains
from dolfinx_multimesh.cli.coefficients import coefficient
from dolfinx_multimesh.cli.interrupts import Interrupts
from dolfinx_multimesh.output.folder import FILES, check_output, write_result
from dolfinx_multimesh.problem import ConvergenceWarning, FractionalProblem, PlanWarning
from dolfinx_multimesh.rational import sinc
from dolfinx_multimesh.result import Result

_MESH = ("mesh", "tags", "slits")
_INPUTS = (*_MESH, "source", "diffusion", "reaction", "dirichlet", "lambda_min", "kappa")
_INTERRUPTED = "interrupted"
# With any of these, the user has chosen how far to go.
_CHOICES = {"degree", "max_dofs", "max_iterations"}


class _OutOfReach(Exception):
    """Ends a solve that is not worth its wait."""


def solve(given: Mapping[str, Any], comm: MPI.Comm, interrupts: Interrupts) -> bool:
    """Solve, write the last complete iteration, and return whether it converged. Collective.

    Raises:
        ValueError: If the input is bad.
        OSError: If the mesh is missing, or the results cannot be written.
    """
    given = {"source": ["1"], **given}
    directory, overwrite = given["output"], "overwrite" in given
    check_output(directory, overwrite=overwrite, comm=comm)
    result, reason = _last_iteration(given, comm, interrupts)
    if result is None:
        console.complain(comm, f"not converged: {reason}. No iteration was complete to write")
        return False

    if "quiet" not in given:
        console.report(_describe(result))
    inputs = {key: given[key] for key in _INPUTS if key in given}
    write_result(result, directory, overwrite=overwrite, stop_reason=reason, inputs=inputs)
    if "quiet" not in given:
        console.report(f"Wrote {', '.join(FILES)} to {directory}")
    if not result.converged:
        console.complain(
            comm,
            f"not converged: {console.with_flags(result.internals.obstacle or str(reason))}. "
            f"The last complete iteration is in {directory}",
        )
    return result.converged


def _last_iteration(
    given: Mapping[str, Any], comm: MPI.Comm, interrupts: Interrupts
) -> tuple[Result | None, str | None]:
    """Return the last complete iteration, and what cut the loop short if anything did."""
    result, iterations = None, _iterate(given, comm)
    try:
        with (
            console.abort_if_alone(comm),
            warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
            interrupts.promptly(),
        ):
            warnings.simplefilter("always", PlanWarning)
            for result in iterations:
                if not result.converged and interrupts.requested():
                    iterations.throw(KeyboardInterrupt())  # So the progress display ends its line.
    except KeyboardInterrupt:
        return result, _INTERRUPTED
    except Exception as error:
        # Compiled code and child processes turn an interrupt into errors of all kinds.
        if interrupts.requested():
            return result, _INTERRUPTED
        if not isinstance(error, RuntimeError | MemoryError):
            raise
        return result, f"the solver failed: {str(error) or 'out of memory'}"
    return result, None


def _iterate(given: Mapping[str, Any], comm: MPI.Comm) -> Generator[Result, None, None]:
    options = _options(given)
    data = domains.load(given["mesh"], comm, given.get("tags", ()), "slits" in given)
    extra = {key: given[key] for key in ("degree", "lambda_min") if key in given}
    for key in ("diffusion", "reaction"):
        if key in given:
            extra[key] = coefficient(key, given[key], data)
    if "dirichlet" in given:
        extra["dirichlet"] = domains.dirichlet_facets(data, given["dirichlet"])
    f = coefficient("source", given["source"], data)
    problem = partial(FractionalProblem, data.mesh, given["s"], f)
    iterations, warned = problem(**extra).iterate(**options), False
    for result in iterations:
        try:
            yield result
        except BaseException as error:
            iterations.throw(error)  # So the progress display ends its line.
        outlook, obstacle = result.internals.outlook, result.internals.obstacle or ""
        if not _CHOICES & given.keys() and (outlook or "max_dofs" in obstacle):
            with suppress(_OutOfReach):
                iterations.throw(_OutOfReach())
            message = f"with degree 1, {outlook or obstacle}. Going on with --degree auto"
            console.complain(comm, console.with_flags(message))
            # The first solve has judged the facets. The caller restores the filters.
            warnings.simplefilter("ignore", CurveWarning)
            yield from problem(**extra, degree="auto").iterate(**options)
        elif outlook and not (warned or obstacle):
            warned, advice = True, "" if extra.get("degree") == "auto" else ". Try --degree auto"
            console.complain(comm, f"warning: {console.with_flags(outlook)}{advice}")


def _options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `iterate`, checked before a large mesh is read."""
    options = {field.name: given[field.name] for field in fields(Options) if field.name in given}
    if "quiet" in given:
        options["progress"] = False
    if "kappa" in given:
        if given.get("scheme", "sinc") != "sinc":
            raise ValueError(f"--kappa is the step of --scheme sinc, not of {given['scheme']}")
        options["scheme"] = sinc(given["s"], given["kappa"])
    Options(**options)
    return options


def _describe(result: Result) -> str:
    last = result.history[-1]
    return (
        f"{'Converged' if result.converged else 'Not converged'}: "
        f"estimated L2 error {result.error_estimate:.2e}, tolerance {result.tolerance:.2e} "
        f"(iterations: {len(result.history)}, "
        f"terms: {len(result.scheme)}, unknowns: {last.dofs:,}, {last.seconds:.1f} s, "
        f"degree: {result.degree})"
    )
