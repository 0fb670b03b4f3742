"""What a solve returns."""

from dataclasses import dataclass
from functools import cached_property

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_multimesh.adaptive.loop import Record
from dolfinx_multimesh.adaptive.options import Options
from dolfinx_multimesh.adaptive.snapshot import Piecewise, Term
from dolfinx_multimesh.forest import export
from dolfinx_multimesh.forest.coarse import CoarseMesh
from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.rational import RationalScheme


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The solution after one iteration, with its error and the way there.

    Attributes:
        error_estimate: The estimated L2 error: of the meshes, the scheme and the quadrature of f.
        tolerance: The absolute L2 error that was asked for. With `rtol` it follows the norm of u.
        converged: Whether the estimate met the tolerance.
        scheme: The rational scheme. Its `len` is the number of terms.
        terms: The terms.
        history: One record for each iteration so far.
    """

    error_estimate: float
    tolerance: float
    converged: bool
    scheme: RationalScheme
    terms: tuple[Term, ...]
    history: tuple[Record, ...]
    _sum: Piecewise
    _coarse: CoarseMesh
    _options: Options
    _lambda_min: float
    _obstacle: str | None

    @cached_property
    def u(self) -> dolfinx.fem.Function:
        """The solution on the union mesh, distributed over the communicator of the user's mesh.

        Under MPI, `solve` has built it. For a result of `iterate`, the first use is collective.
        """
        return self._sum.function(self._coarse.comm, "u")

    def evaluate(self, points: ArrayLike) -> Floats:
        """Return u at points, with NaN outside the domain. Any rank may ask for any point.

        Args:
            points: Of shape (n, dim), or (n, 3) as `Function.eval` takes them, or one point.
        """
        x, dim = np.asarray(points, dtype=float), self._coarse.dim
        if x.ndim not in (1, 2) or x.shape[-1] not in (dim, 3):
            raise ValueError(f"points must have shape (n, {dim}), one in each row, not {x.shape}")
        rows = np.atleast_2d(x)
        values = self._sum(np.ascontiguousarray(rows[:, :dim]))
        values[rows[:, dim:].any(axis=1)] = np.nan
        return values.reshape(x.shape[:-1])[()]

    def transfer_tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Carry cell or facet tags from the user's mesh to the mesh of `u`. Collective."""
        coarse = self._coarse
        if not isinstance(tags, dolfinx.mesh.MeshTags):
            raise TypeError(f"tags must be MeshTags, not {type(tags).__name__}")
        if (
            getattr(tags.topology, "_cpp_object", tags.topology)
            is not coarse.mesh.topology._cpp_object
        ):
            raise ValueError("the tags live on another mesh than the problem's")
        if tags.dim < coarse.dim - 1:
            raise ValueError(f"only cell and facet tags can be carried, not dimension {tags.dim}")
        entities, values = coarse.gather_entities(tags.dim, tags.indices, tags.values)
        mesh = self.u.function_space.mesh
        carried = export.tags(mesh, self._sum.forest, self._sum.cut, tags.dim, entities, values)
        carried.name = tags.name
        return carried
