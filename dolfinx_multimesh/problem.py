"""The problem L^s u = f, and the two ways to solve it."""

import inspect
import time
import traceback
import warnings
from collections.abc import Generator, Mapping
from numbers import Real
from typing import Any

import dolfinx
import numpy as np

from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.data.field import as_field
from dolfinx_multimesh.adaptive.data.model import HIGHEST_DEGREE, Model
from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.conditions import as_conditions
from dolfinx_multimesh.adaptive.geometry.dirichlet import dirichlet_facets
from dolfinx_multimesh.adaptive.loop import snapshot
from dolfinx_multimesh.adaptive.loop.adapt import adapt
from dolfinx_multimesh.adaptive.loop.faceting import CurveWatch
from dolfinx_multimesh.adaptive.loop.referee import Step
from dolfinx_multimesh.adaptive.records.options import Options, checked_options
from dolfinx_multimesh.adaptive.records.outcome import Internals, Record
from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.memory import bytes_per_rank
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.common.threads import one_thread
from dolfinx_multimesh.progress import Progress
from dolfinx_multimesh.rational import RationalScheme
from dolfinx_multimesh.result import Result


class ConvergenceWarning(RuntimeWarning):
    """A solve stopped before its estimate met the tolerance, or is expected to."""


class PlanWarning(ConvergenceWarning):
    """The plan for the tolerance exceeds a limit. It comes before any term is solved."""


class FractionalProblem:
    """The problem `L^s u = f`, where `L = -div(A grad) + c` and the power is the spectral one.

    The user's mesh and functions are left untouched. Each solve reads the current values of
    `Function`s and `Constant`s, but the mesh is copied once, here. Under MPI, creating and
    solving are collective.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        s: float,
        f: Any,
        *,
        degree: int | str = 1,
        diffusion: Any = 1.0,
        reaction: Any = 0.0,
        dirichlet: Any = None,
        lambda_min: float | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Pose the problem, and check its data.

        Args:
            mesh: The coarse mesh, of triangles, quadrilaterals, tetrahedra or hexahedra of any
                order. It may be a surface. The domain is what its cells cover.
            s: The power, in (0, 1].
            f: The source: a number, a NumPy callable as `Function.interpolate` takes, a `Function`
                or `Constant` on `mesh`, or a UFL expression of those and `SpatialCoordinate(mesh)`.
                Or a `Result` on any mesh of the domain, which is taken as exact.
            degree: The Lagrange degree, 1 to 8 in 2D and on surfaces, and 1 to 5 in 3D. Or "auto",
                for the one that each solve expects to be fastest.
            diffusion: A, a positive scalar or symmetric positive definite matrix. It may be given
                in any of the ways that f may.
            reaction: c >= 0, given in the same ways.
            dirichlet: Where u = 0: None for the whole boundary, an array of boundary facets, a
                locator as `locate_entities_boundary` takes, or `DirichletBC`s with the value zero.
                The rest has zero flux.
            lambda_min: A lower bound of L's spectrum. By default it is computed.
            petsc_options: Options for the KSP of each term.
            petsc_options_prefix: The prefix of those options in PETSc's database.
            form_compiler_options: Options for FFCx.
            jit_options: Options for compiling FFCx's code.
        """
        coarse = CoarseMesh(mesh)
        self._comm = comm = mesh.comm
        with shared_errors(comm):
            if isinstance(s, Real) and s > 1:
                raise ValueError(f"s must be in (0, 1], not {s}. SpectralOperator takes any s > 0.")
            s = checks.positive("s", s, at_most=1)
            order = _checked_degree(degree, coarse.dim)
            if lambda_min is not None:
                lambda_min = checks.positive("lambda_min", lambda_min)
            petsc = PetscOptions.checked(petsc_options, petsc_options_prefix)
            compiling = checks.mapping("form_compiler_options", form_compiler_options)
            scalar = np.promote_types(compiling.get("scalar_type", float), float)
            checks.double_precision(scalar, dolfinx.default_scalar_type)
            compiler = Compiler(comm, compiling, checks.mapping("jit_options", jit_options))
        require_same(comm, "s, degree or lambda_min", (s, order, lambda_min))
        bcs = as_conditions(coarse, dirichlet)
        facets = dirichlet_facets(coarse, dirichlet, bcs)
        # Only its values are kept, so that a chain of solves does not hold all its links.
        f = f.internals.evaluator if isinstance(f, Result) else f
        source = as_field("f", f, coarse, compiler)
        A = as_field("diffusion", diffusion, coarse, compiler, matrix=True)
        c = as_field("reaction", reaction, coarse, compiler)
        with shared_errors(comm):
            operator = Operator(coarse, A, c, facets, lambda_min)
        self.internals = Model(
            coarse, s, source, operator, order, compiler, petsc, bcs, bytes_per_rank(comm)
        )

    def solve(
        self,
        tol: float | None = None,
        *,
        rtol: float | None = None,
        scheme: str | RationalScheme = "bura",
        strategy: str = "multimesh",
        refinement: str = "forest",
        enrichment: str = "p",
        estimator: str = "summed",
        theta: float | None = None,
        check_every: int = 1,
        max_iterations: int = 200,
        max_dofs: int | None = None,
        progress: bool | None = None,
        layers: bool | None = None,
    ) -> Result:
        """Refine until the estimated L2 error meets the tolerance.

        On reaching a limit, it warns and returns the last iteration, with `converged=False`.

        Args:
            tol: The absolute L2 error.
            rtol: Or the L2 error relative to the norm of u. With neither, it is 1e-3.
            scheme: "bura" or "sinc", sized from the tolerance, or a `RationalScheme`.
            strategy: "multimesh", "single" (one adaptive mesh for all terms) or "uniform".
            refinement: "forest", or "plaza" to get the same meshes through DOLFINx.
            enrichment: The local space of the paper's estimators: "p" (a higher degree) or "h"
                (half the size).
            estimator: What stops the loop. "summed" is meant to cover the true error. "union" and
                "triangle" are the paper's estimates, which can lie below it.
            theta: Dörfler's parameter, in (0, 1]. By default each step is sized by its distance to
                the tolerance with the summed estimator, and theta is 0.5 with the paper's.
            check_every: Compute the stopping estimate only at every so many iterations.
            max_iterations: The most iterations, the one on the coarse mesh included.
            max_dofs: The most free unknowns on the union mesh. The default suits 8 GB of memory
                for each rank, or less if the machine has less.
            progress: Whether to show a live display. By default, on a terminal or in a notebook.
            layers: Whether to put thin cells along the Dirichlet boundary, and along facets
                across which f jumps. By default they go where they pay, if the degree is "auto"
                or above 3.

        Returns:
            The solution, its estimated error, and whether that meets the tolerance.
        """
        options = checked_options(
            self._comm,
            self.internals.s,
            tol=tol,
            rtol=rtol,
            scheme=scheme,
            strategy=strategy,
            refinement=refinement,
            enrichment=enrichment,
            estimator=estimator,
            theta=theta,
            check_every=check_every,
            max_iterations=max_iterations,
            max_dofs=max_dofs,
            progress=progress,
            layers=layers,
        )
        (result,) = self._run(options, every=False)
        if self._comm.size > 1:
            _ = result.u  # Built now, so that one rank alone may use it later.
        return result

    def iterate(self, tol: float | None = None, **options: Any) -> Generator[Result, None, None]:
        """Yield a `Result` after each iteration. The arguments are those of `solve`.

        Between the checks of `check_every`, `error_estimate` comes from the triangle inequality.
        """
        checked = checked_options(self._comm, self.internals.s, tol=tol, **options)
        return self._run(checked, every=True)

    def _run(self, options: Options, *, every: bool) -> Generator[Result, None, None]:
        started, history = time.perf_counter(), list[Record]()
        with Progress(self._comm, options.progress) as progress:
            with one_thread(), progress.working():
                self.internals = self.internals.reread()
                curves = CurveWatch(self.internals)
            steps = adapt(self.internals, options, started, progress, warn_of_plan)
            finished = warned = False
            while not finished:
                with one_thread(), progress.working():
                    step = next(steps)
                history.append(step.record)
                progress.update(step.record, step.estimate.target)
                curves.see(step, 2 if every else 3)
                if step.outlook and not (warned or step.obstacle):
                    warned, message = True, f"{step.outlook}.{self._advice(options)}"
                    warnings.warn(message, ConvergenceWarning, stacklevel=2 if every else 3)
                finished = step.converged or step.obstacle is not None
                if not finished:
                    if every:
                        yield self._result(step, history, options)
                    del step  # It holds solutions that the next iteration replaces.
        self.internals.petsc.warn_unused(self._comm, 2 if every else 3)
        if step.obstacle:
            advice = self._advice(options) if "max_dofs" in step.obstacle else ""
            error, target = step.estimate.total, step.estimate.target
            warnings.warn(
                f"not converged: {step.obstacle}. The estimated error is {error:.2e}, "
                f"and the tolerance {target:.2e}.{advice}",
                ConvergenceWarning,
                stacklevel=2 if every else 3,
            )
        yield self._result(step, history, options)

    def _advice(self, options: Options) -> str:
        """Return what else to try for a tolerance that is out of reach."""
        if self.internals.degree is not None:
            return ' Try degree="auto", which picks a degree and layers for the tolerance.'
        return " Try layers=None." if options.layers is False else ""

    def _result(self, step: Step, history: list[Record], options: Options) -> Result:
        family, model = step.family, self.internals
        u, w = snapshot.total(family), snapshot.solutions(family)
        walls, lambda_min = model.operator.dirichlet, family.discretisation.operator.lambda_min
        return Result(
            error_estimate=step.estimate.total,
            tolerance=step.estimate.target,
            converged=step.converged,
            scheme=family.scheme,
            terms=snapshot.terms(family, w),
            history=tuple(history),
            internals=Internals(
                u, w, model.coarse, walls, options, lambda_min, step.obstacle, step.outlook
            ),
        )


def warn_of_plan(message: str) -> None:
    """Give a `PlanWarning` at the user's call."""
    frames = [
        frame.f_globals.get("__name__", "")
        for frame, _ in traceback.walk_stack(inspect.currentframe())
    ]
    level = next((k for k, name in enumerate(frames) if not name.startswith(f"{__package__}.")), 1)
    warnings.warn(f"{message}.", PlanWarning, stacklevel=level + 1)


def _checked_degree(degree: Any, dim: int) -> int | None:
    """Return the degree, or None for "auto"."""
    if isinstance(degree, str) and degree == "auto":
        return None
    try:
        return checks.count("degree", degree, at_most=HIGHEST_DEGREE[dim])
    except (TypeError, ValueError) as error:
        wanted = f'"auto" or an integer from 1 to {HIGHEST_DEGREE[dim]} in {dim}D'
        raise type(error)(f"degree must be {wanted}, not {degree!r}") from None
