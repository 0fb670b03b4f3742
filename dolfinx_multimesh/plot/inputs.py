"""The arguments of the plots, checked and turned into plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import basix
import numpy as np
from dolfinx.fem import Function

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.plot.curved import Curved, of_function, of_piecewise

_KINDS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True, eq=False)
class Field:
    """A piecewise polynomial.

    Attributes:
        name: Its symbol.
        points: The vertices, of shape (vertices, gdim). Some may be unused.
        cells: The vertices of each simplex.
        coarse: The vertices of each cell of a mesh of the same domain, as coarse as is known.
        degree: The degree on each cell.
        values: The nodal values, of shape (cells, nodes). Those at the vertices come first,
            and suffice if it is `curved`.
        curved: The true cells, unless they are straight simplices that fill their space.
    """

    name: str
    points: Floats
    cells: Ints
    coarse: Ints
    degree: int
    values: Floats
    curved: Curved | None = None

    @property
    def surface(self) -> bool:
        """Whether it lives on a surface in space."""
        return self.cells.shape[1] == self.points.shape[1]

    @property
    def count(self) -> int:
        """The number of cells, of which a quadrilateral or a hexahedron is one."""
        return len(self.cells if self.curved is None else np.unique(self.curved.names))


def checked(result: Outcome) -> Outcome:
    """Return `result` if it is one."""
    if not isinstance(result, Outcome):
        raise TypeError(f"result must be a Result, not {type(result).__name__}")
    return result


def labelled(results: Outcome | Mapping[str, Outcome]) -> dict[str, Outcome]:
    """Return the results by their labels. One on its own has the empty label."""
    if isinstance(results, Outcome):
        return {"": results}
    if not isinstance(results, Mapping):
        kind = type(results).__name__
        raise TypeError(f"results must be a Result or a dictionary of them by label, not {kind}")
    if not results:
        raise ValueError("results is empty")
    return {str(label): checked(result) for label, result in results.items()}


def field(result: Outcome | Function, term: int | None) -> Field:
    """Return the sum or one term of a result, or a DOLFINx function."""
    if isinstance(result, Function):
        if term is not None:
            raise ValueError("term needs a Result: a Function has no terms")
        return _from_function(result)
    if not isinstance(result, Outcome):
        raise TypeError(f"result must be a Result or a Function, not {type(result).__name__}")
    name, w, count = "u", result.internals.u, len(result.terms)
    if term is not None:
        if isinstance(term, bool) or not isinstance(term, Integral):
            raise TypeError(f"term must be an index into result.terms, not {type(term).__name__}")
        if not -count <= term < count:
            raise ValueError(f"term must be from 0 to {count - 1}, not {term}")
        name, w = f"$w_{{{term % count}}}$", result.internals.w(term % count)
    points, cells = w.forest.tables.vertex_point, w.forest.tables.cell_vertices
    if w.forest.chart is not None:
        return _from_curved(name, of_piecewise(w), w.degree, w.values)
    return Field(name, points, cells[w.cut], cells[w.forest.roots], w.degree, w.values)


def _from_function(u: Function) -> Field:
    space = u.function_space
    mesh, dim = space.mesh, space.mesh.geometry.dim
    if mesh.comm.size > 1:
        raise ValueError("the Function is distributed over several ranks: plot the Result instead")
    if (kind := mesh.topology.cell_name()) not in _KINDS:
        raise ValueError(f"the Function's cells must be one of {', '.join(_KINDS)}, not {kind}")
    if space.value_shape or space.element.basix_element.family != basix.ElementFamily.P:
        raise ValueError("the Function must be scalar, in a Lagrange or DG space")
    element, cells = space.element.basix_element, mesh.geometry.dofmaps[0]
    if cells.shape[1] != dim + 1 or mesh.topology.dim != dim:
        curved = of_function(u)
        _, corners, owners = curved.fine
        values = curved.values(
            corners.reshape(-1, corners.shape[2]), owners.repeat(corners.shape[1])
        )
        values = values.reshape(corners.shape[:2])
        # The colours start from an exact zero where the function does.
        values[np.abs(values) < 1e-13 * np.abs(values).max(axis=1, keepdims=True)] = 0
        return _from_curved(u.name, curved, element.degree, values)
    nodes = np.asarray(reference.lagrange(dim, element.degree).points)
    values = u.x.array[space.dofmap.list] @ np.asarray(element.tabulate(0, nodes))[0, :, :, 0].T
    return Field(u.name, mesh.geometry.x[:, :dim], cells, cells, element.degree, values)


def _from_curved(name: str, curved: Curved, degree: int, values: Floats) -> Field:
    cells, coarse = curved.fine.vertices, curved.coarse.vertices
    return Field(name, curved.vertices(), cells, coarse, degree, values, curved)
