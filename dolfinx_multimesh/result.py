"""What a solve returns."""

import os
import warnings
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_multimesh.adaptive.forest import export
from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.notebook import in_notebook
from dolfinx_multimesh.output.folder import write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Outcome):
    """The solution after one iteration, with its estimated error and the history of the solve.

    Attributes:
        error_estimate: The estimated L2 error, from the meshes, the scheme and f's quadrature.
        tolerance: The absolute L2 error that was asked for. With `rtol` it follows the norm of u.
        converged: Whether the estimate met the tolerance.
        scheme: The rational scheme. Its `len` is the number of terms.
        terms: A `Term` for each fraction of the scheme, with its mesh and solution.
        history: A `Record` for each iteration so far.
    """

    @property
    def degree(self) -> int:
        """The degree of `u`."""
        return self.internals.u.degree

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The solution on the union mesh, distributed over the communicator of the user's mesh.

        Under MPI, `solve` has built it. For a result of `iterate`, the first use is collective.
        """
        return self.internals.u.function(self.internals.coarse.comm, "u")

    def __call__(self, x: ArrayLike) -> Floats:
        """Return u at (3, n) points, so that `v.interpolate(result)` works. Not collective.

        A point that only round-off or another mesh of a curved boundary puts outside the domain
        gets the value on the boundary. One farther out gets NaN, with a warning.
        """
        x, dim = np.asarray(x), self.internals.evaluator.coordinates
        if x.dtype.kind not in "iuf":
            raise TypeError(f"x must hold real numbers, not {x.dtype}")
        if x.ndim == 0 or len(x) not in (dim, 3):
            raise ValueError(
                f"x must have shape (3, n), a point in each column, not {x.shape}. "
                "`evaluate` takes a point in each row."
            )
        rows = x.reshape(len(x), x[0].size).T
        values = self.internals.evaluator(rows[:, :dim], lenient=True)
        # A plane mesh may have round-off in z.
        flat = 4 * np.finfo(np.float32).eps * self.internals.coarse.forest.reach
        values[~(np.abs(rows[:, dim:]) <= flat).all(axis=1)] = np.nan
        # An error on the one rank that has such a point would leave the others waiting.
        if (outside := np.isnan(values)).any():
            warnings.warn(
                f"{np.count_nonzero(outside)} of {len(rows)} points lie outside the result's "
                f"domain and get NaN, such as {rows[outside][0]}. To extend it by zero, use "
                "lambda x: np.nan_to_num(result.evaluate(x.T))",
                RuntimeWarning,
                stacklevel=2,
            )
        return values.reshape(x.shape[1:])[()]

    def evaluate(self, points: ArrayLike) -> Floats:
        """Return u at points, with NaN outside the domain. Any rank may ask for any point.

        Args:
            points: Of shape (n, dim), or (n, 3) as `Function.eval` takes them, or one point. On a
                surface they have three coordinates, and may be off it as far as another mesh's are.
        """
        x, dim = np.asarray(points, dtype=float), self.internals.evaluator.coordinates
        if x.ndim not in (1, 2) or x.shape[-1] not in (dim, 3):
            raise ValueError(f"points must have shape (n, {dim}), one in each row, not {x.shape}")
        rows = np.atleast_2d(x)
        values = self.internals.evaluator(rows[:, :dim], lenient=False)
        values[rows[:, dim:].any(axis=1)] = np.nan
        return values.reshape(x.shape[:-1])[()]

    def transfer_tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Carry cell or facet tags from the user's mesh to the mesh of `u`. Collective."""
        coarse = self.internals.coarse
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise TypeError(f"tags must be MeshTags, not {type(tags).__name__}")
        if not coarse.holds(tags):
            raise ValueError("the tags live on another mesh than the problem's")
        if tags.dim < coarse.dim - 1:
            raise ValueError(f"only cell and facet tags can be carried, not dimension {tags.dim}")
        entities, values = coarse.gather_entities(tags.dim, tags.indices, tags.values)
        mesh, u = self.u.function_space.mesh, self.internals.u
        carried = export.tags(mesh, u.forest, u.cut, tags.dim, entities, values)
        carried.name = tags.name
        return carried

    def write(self, directory: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write solution.vtu, history.csv, summary.json and summary.png. Collective.

        Args:
            directory: The folder to write to.
            overwrite: Whether to replace an earlier result there.
        """
        write_result(self, directory, overwrite=overwrite)

    def plot(self) -> "Figure":
        """Return the figure of `plot.overview`, ready for `savefig` or `pyplot.show`.

        A notebook shows it when it is the value of a cell.
        """
        from dolfinx_multimesh.plot.summary import draw_overview

        # If pyplot held it too, a notebook would show it twice.
        return draw_overview(self, shown=not in_notebook())

    def __repr__(self) -> str:
        return (
            f"Result(converged={self.converged}, error_estimate={self.error_estimate:.2e}, "
            f"tolerance={self.tolerance:.2e}, dofs={self.history[-1].dofs}, "
            f"terms={len(self.terms)}, iterations={len(self.history)})"
        )

    def _repr_html_(self) -> str:
        last, obstacle = self.history[-1], self.internals.obstacle
        rows = {
            "Converged": "yes" if self.converged else f"no: {obstacle or 'still refining'}",
            "Estimated L2 error": f"{self.error_estimate:.2e}",
            "Tolerance": f"{self.tolerance:.2e}",
            "Power s": f"{self.scheme.s:g}",
            "Union mesh": f"{last.dofs:,} unknowns of degree {self.degree}",
            "Terms": f"{len(self.terms)}",
            "Iterations": f"{len(self.history)}, in {last.seconds:.2f} s",
        }
        left = 'style="text-align: left"'
        cells = (
            f"<tr><th {left}>{k}</th><td {left}>{escape(v)}</td></tr>" for k, v in rows.items()
        )
        return f"<table>{''.join(cells)}</table>"
