"""The user's observations: their checks, and a cheap guess of their covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import la
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csr_array, eye_array

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.spectral.fields import formulas
from dolfinx_multimesh.spectral.fields.law import Law
from dolfinx_multimesh.spectral.fields.points import Points
from dolfinx_multimesh.spectral.ghosts import spread

# The basis at a point is a combination of that at others, if it is within the root of this.
_DEPENDENT = 1e-13
# The guess goes through the nodes if they are no more than linear tetrahedra need, or just few.
_NODES_PER_POINT, _FEW_NODES = 4, 2000
# So many covariances are computed at a time, to stay in the cache.
_BLOCK = 2**16


@dataclass(frozen=True)
class Observations:
    """Checked copies of the arguments, each with a row for each observation."""

    points: Floats
    values: Floats
    noise: Floats

    @classmethod
    def checked(cls, points: Any, values: Any, noise: Any, dim: int) -> "Observations":
        """Check all that needs no mesh but its geometric dimension."""
        x, y, noise = _array("points", points), _array("values", values), _array("noise", noise)
        x = x[:, None] if dim == 1 and x.ndim == 1 else x
        if x.ndim != 2 or x.shape[1] not in (dim, 3) or not len(x):
            raise ValueError(
                f"points must have a row of {dim} coordinates for each observation, and at least "
                f"one, but has the shape {x.shape}"
            )
        if y.shape != (len(x),):
            raise ValueError(f"values must have the shape {(len(x),)}, not {y.shape}")
        if noise.shape not in ((), y.shape):
            raise ValueError(
                f"noise must be a number or have the shape {y.shape}, not {noise.shape}"
            )
        for name, array, good, rule in [
            ("points", x, np.isfinite(x).all(axis=1), "finite"),
            ("values", y, np.isfinite(y), "finite"),
            ("noise", noise, (noise >= 0) & (noise < 1e150), "finite and not negative"),
        ]:
            if not good.all():
                row = int(good.argmin())
                culprit = f"row {row} is {array[row].tolist()}" if array.ndim else f"it is {array}"
                raise ValueError(f"{name} must be {rule}, but {culprit}")
        exact = np.flatnonzero((noise := np.broadcast_to(noise, y.shape)) == 0)
        _, first, group = np.unique(x[exact], axis=0, return_index=True, return_inverse=True)
        if len(again := np.flatnonzero(first[group] != np.arange(len(exact)))):
            raise ValueError(
                f"row {exact[again[0]]} of points repeats row {exact[first[group[again[0]]]]}, and "
                "neither has noise. Drop one of them, or give them noise"
            )
        return cls(x, y, noise)


@dataclass(frozen=True)
class Stencils:
    """The nodes of each observation's cell. All arrays start with the axes (points, nodes).

    Attributes:
        dofs: Their global indices.
        weights: The values of their basis functions at the point, or zero for a fixed unknown.
        x: Their coordinates, or the point's own if the unknowns have none.
        sigma: σ there.
        tensors: length_scale² A there.
    """

    dofs: Ints
    weights: Floats
    x: Floats
    sigma: Floats
    tensors: Floats

    @classmethod
    def gathered(cls, law: Law, points: Points) -> "Stencils | None":
        """Return them on rank 0, and None on the others. Collective."""
        pencil, local, (_, dim) = law.pencil, points.own.dofs, points.x.shape
        space, given = pencil.assembler.space, law.parameters
        free = spread(la.vector(space.dofmap.index_map), pencil.free(np.ones(pencil.size)))
        if space.element.interpolation_ident:
            x = space.tabulate_dof_coordinates()[local, :dim]
        else:
            x = np.broadcast_to(points.x[points.rows, None], (*local.shape, dim))
        part = (
            points.rows,
            space.dofmap.index_map.local_to_global(local.ravel()).reshape(local.shape),
            points.own.weights * free[local],
            x,
            np.broadcast_to(given.sigma, free.shape)[local],
            np.broadcast_to(given.node_tensors, (len(free), dim, dim))[local],
        )
        if (parts := pencil.comm.gather(part)) is None:
            return None
        rows, *arrays = (np.concatenate(x) for x in zip(*parts, strict=True))
        return cls(*(array[rows.argsort()] for array in arrays))

    def require_independent(self, noise: Floats) -> None:
        """Refuse exact observations that no function of the space can meet one by one."""
        exact = np.flatnonzero(noise == 0)
        basis = self._matrix()[0][exact]
        if len(exact) and (row := cholesky((basis @ basis.T).toarray(), _DEPENDENT)[1]) is not None:
            on_boundary = np.sum(self.weights[exact[row]] ** 2) <= _DEPENDENT
            cause = (
                "it lies on the boundary, where the field is zero"
                if on_boundary
                else "earlier rows already fix the value there: they are too close for this mesh"
            )
            raise ValueError(
                f"row {exact[row]} of points has no noise, but {cause}. Drop it, or give it noise"
            )

    def guess(self, nu: float, points: Floats, *, nodal: bool) -> Floats:
        """Return Matérn's covariance of the values at the points, in free space.

        Interpolated from the nodes, it lacks the waves within a cell, as the discrete field does.
        """
        basis, first = self._matrix()
        count, width = self.dofs.shape
        if nodal and len(first) <= max(_NODES_PER_POINT * count, _FEW_NODES):
            at = np.divmod(first, width)
            x = self.x[at]
        else:
            at = np.arange(count), np.abs(self.weights).argmax(axis=1)
            basis, x = eye_array(count, format="csr"), points
        sigma, tensors, correlation = self.sigma[at], self.tensors[at], formulas.correlation(nu)
        guess, columns, step = np.zeros((count, count)), basis.tocsc(), _BLOCK // len(x) + 1
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            block = formulas.local_correlations(correlation, x[part], tensors[part], x, tensors)
            touched = np.unique(columns[:, part].indices)
            guess[touched] += columns[:, part][touched] @ (
                (sigma[part, None] * block * sigma) @ basis.T
            )
        return guess

    def _matrix(self) -> tuple[Any, Any]:
        """Return the weights with a column for each distinct node, and each node's flat index."""
        _, first, columns = np.unique(self.dofs.ravel(), return_index=True, return_inverse=True)
        starts = np.arange(len(self.dofs) + 1) * self.dofs.shape[1]
        return csr_array((self.weights.ravel(), columns, starts)), first


def cholesky(matrix: Floats, least: float = 0.0) -> tuple[Floats, int | None]:
    """Return the lower factor, and the first row whose pivot is not above `least`, if any."""
    factor, failed = dpotrf(matrix, lower=True)
    pivots = factor.diagonal()[: failed - 1 if failed else None] ** 2
    small = np.flatnonzero(~(pivots > least))
    return factor, int(small[0]) if len(small) else failed - 1 if failed else None


def _array(name: str, value: Any) -> Floats:
    """Return a copy, in which masked entries are NaN."""
    array = checks.real_array(name, value).copy()
    return np.where(value.mask, np.nan, array) if np.ma.isMaskedArray(value) else array
