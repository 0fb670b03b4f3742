"""A fine mesh's white noise as a load on a coarse one (Croci and others, arXiv 1803.04857).

The load is b_i = Σ_q sqrt(w_q) φ_i(x_q) ξ_q as in `noise.py`, with the fine mesh's quadrature and
the coarse basis φ. If the meshes are nested, that rule is exact for the coarse mass matrix.
"""

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.spectral.fields.law import Law
from dolfinx_multimesh.spectral.fields.locate import SLACK
from dolfinx_multimesh.spectral.fields.points import Evaluation

# Coordinates far from the origin cause a mismatch up to this, on meshes that are nested.
_ROUND_OFF = 1e-7
_BLOCK = 2**16


class Restriction:
    """The two meshes may be split among the ranks in any way. All is collective."""

    def __init__(self, law: Law, fine: Law) -> None:
        """Send each fine cell to the rank that has its coarse cell, and check the covariance."""
        space, locator = law.pencil.assembler.space, law.locator
        self._comm = comm = space.mesh.comm
        with shared_errors(comm):
            _require_alike(space.mesh, fine.pencil.assembler.space.mesh)
            for level in law, fine:
                level.pencil.require_unmoved("the noise of noise_of")
            x, roots = fine.noise.quadrature(law.parameters.noise_anisotropy)
        self._count = roots.shape[1]
        # One point of a fine cell finds the coarse cell for all of them.
        boxes = comm.allgather(locator.box())
        asked = [np.flatnonzero(((a <= x[:, 0]) & (x[:, 0] <= b)).all(axis=1)) for a, b in boxes]
        received = comm.alltoall([(x[rows], roots[rows]) for rows in asked])
        x, roots = (np.concatenate(parts) for parts in zip(*received, strict=True))
        with shared_errors(comm):
            found = locator.find(x[:, 0], SLACK)
            held = np.isfinite(found.distances)
            cells, x = np.repeat(found.cells[held], self._count), x[held].reshape(-1, x.shape[2])
            references = np.empty((len(x), space.mesh.topology.dim))
            for start in range(0, len(x), _BLOCK):
                part = slice(start, start + _BLOCK)
                references[part] = locator.nearest(cells[part], x[part]).references
        answers = comm.alltoall(np.split(held, np.cumsum([len(part) for part, _ in received])[:-1]))
        self._sent = [rows[answer] for rows, answer in zip(asked, answers, strict=True)]
        self._roots, self._basis = roots[held].ravel(), Evaluation(space, cells, references)
        self._check(law)

    def load(self, normals: Floats) -> Floats:
        """Return the owned entries of the coarse load, for this rank's part of the fine noise."""
        by_cell = normals.reshape(-1, self._count)
        received = self._comm.alltoall([by_cell[rows] for rows in self._sent])
        return self._basis.load(self._roots * np.concatenate(received).ravel())

    def _check(self, law: Law) -> None:
        """Compare the load's covariance with that of the coarse noise, on a random vector."""
        pencil = law.pencil
        x = pencil.noise(np.ones(pencil.size))
        found = pencil.free(self._basis.load(self._roots**2 * self._basis.values(x)))
        exact = law.noise_covariance(x)
        gap, size = (pencil.largest(load / pencil.M_diagonal) for load in (found - exact, exact))
        if gap > max(law.rtol, _ROUND_OFF) * size:
            raise ValueError(
                f"the noise of noise_of would change this field's covariance, by {gap / size:.0e} "
                "in its load. The meshes must be nested: each cell here a union of cells of "
                "noise_of, of the same kind, and the degree here no higher than there"
            )


def _require_alike(coarse: Mesh, fine: Mesh) -> None:
    if coarse.comm.Compare(fine.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("noise_of must live on the same ranks as this field")
    if (coarse.topology.dim, coarse.geometry.dim) != (fine.topology.dim, fine.geometry.dim):
        raise ValueError("noise_of must live on a mesh of the same dimensions as this field's")
