"""A finite element function on a cut, as plain arrays."""

from dataclasses import dataclass

import dolfinx
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import export
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A finite element function with (cells, n) nodal values on a cut."""

    forest: Forest
    cut: Ints
    degree: int
    values: Floats

    def function(self, comm: MPI.Comm, name: str) -> dolfinx.fem.Function:
        """Return it as a DOLFINx function on a new mesh. Collective."""
        mesh = export.mesh(comm, self.forest, self.cut)
        return export.function(mesh, self.degree, self.values, name)
