"""A finite element function on a cut, as plain arrays."""

from dataclasses import dataclass

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.forest import export, locate, points, reference
from dolfinx_multimesh.forest.forest import Forest


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A finite element function with (cells, n) nodal values on a cut."""

    forest: Forest
    cut: Ints
    degree: int
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        """Return the values at (n, dim) points, with NaN outside the domain."""
        roots, local = locate.find_roots(self.forest, x)
        inside, out = roots >= 0, np.full(len(x), np.nan)
        if inside.any():
            cells, local = points.descend(self.forest, self.cut, roots[inside], local[inside])
            basis = reference.nodal(self.degree, local)
            out[inside] = np.einsum("pi,pi->p", self.values[cells], basis)
        return out

    def function(self, comm: MPI.Comm, name: str) -> dolfinx.fem.Function:
        """Return it as a DOLFINx function on a new mesh. Collective."""
        mesh = export.mesh(comm, self.forest, self.cut)
        return export.function(mesh, self.degree, self.values, name)
