"""White noise whose load has the mass matrix as its covariance, and is the same on any partition.

A quadrature rule that is exact for the mass matrix gives M_ij = Σ_q w_q φ_i(x_q) φ_j(x_q), over the
points of all cells. So with one independent normal number ξ_q for each point, the load
b_i = Σ_q sqrt(w_q) φ_i(x_q) ξ_q has the covariance M, and no root of a matrix is needed.

ξ_q is a hash of the seed, of q and of where the cell's vertices are. Indices would not do: after
`refine` or `create_submesh`, they and the order of a cell's vertices depend on the ranks. They
only tell apart cells that lie in the same place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy.special import ndtri
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.spectral.fields.cells import Cells, assemble

# Coordinates are rounded to this share of the mesh's size, so that their last bits do not count ...
_GRAIN = 2.0**-36
# ... and the grid is offset, so that round numbers do not lie on its lines.
_OFFSET = 0.381966
# So many quadrature points are handled at a time, to stay in the cache.
_BLOCK = 2**16


@dataclass(frozen=True)
class _Block:
    """Cells that share their reference points.

    Attributes:
        cells: Their indices.
        keys: Their hashes.
        points: The reference points.
        roots: The roots of the weights, of shape (cells, points).
        basis: The reference basis, of shape (points, unknowns of a cell).
    """

    cells: Ints
    keys: Any
    points: Floats
    roots: Floats
    basis: Floats


class WhiteNoise:
    """Noise on a scalar space, for the measure sqrt(det A) dx. On a surface, A is tangential.

    Attributes:
        size: How many normal numbers this rank needs: those of one cell after another's.
        name: A number that tells this noise from that of another mesh or quadrature.
    """

    def __init__(self, space: fem.FunctionSpace, cells: Cells, anisotropy: Floats) -> None:
        self._space, self._cells, self._blocks = space, cells, []
        if space.element.needs_dof_transformations:
            space.mesh.topology.create_entity_permutations()
        element = space.element.basix_element
        points, self._weights = _quadrature(space)
        hashes, stretch = _vertex_hashes(cells), np.linalg.cholesky(anisotropy)
        keys = _distinct(space.mesh, _mix(hashes.sum(axis=1)))
        for members, turned in _orientations(element, hashes, points):
            basis = np.asarray(element.tabulate(0, turned))[0, :, :, 0]
            for part in np.array_split(members, len(members) * len(points) // _BLOCK + 1):
                roots = np.sqrt(self._weights * cells.densities(part, turned, stretch))
                self._blocks.append(_Block(part, keys[part], turned, roots, basis))
        self.size = len(keys) * len(points)
        self.name = cells.comm.allreduce(int(keys.sum()) + self.size)

    def normals(self, seed: int) -> Floats:
        """Return this rank's normal numbers for a seed."""
        count = len(self._weights)
        return np.concatenate([[], *(_normals(seed, b.keys, count).ravel() for b in self._blocks)])

    def load(self, normals: Floats) -> Floats:
        """Return the owned entries of the load. Collective."""
        ends = np.cumsum([len(block.cells) for block in self._blocks], dtype=int)
        parts = np.split(normals.reshape(-1, len(self._weights)), ends)
        return assemble(
            self._space,
            ((b.cells, (b.roots * z) @ b.basis) for b, z in zip(self._blocks, parts, strict=False)),
        )

    def quadrature(self, anisotropy: Floats) -> tuple[Floats, Floats]:
        """Return the numbers' points, (cells, points, g), and their roots of weights for any A."""
        cells, stretch, count = self._cells, np.linalg.cholesky(anisotropy), len(self._weights)
        x, roots = [np.empty((0, count, len(stretch)))], [np.empty((0, count))]
        for block in self._blocks:
            x.append(cells.mapped(block.cells, block.points))
            roots.append(
                np.sqrt(self._weights * cells.densities(block.cells, block.points, stretch))
            )
        return np.concatenate(x), np.concatenate(roots)


def _quadrature(space: fem.FunctionSpace) -> tuple[Floats, Floats]:
    """Return the rule with which DOLFINx assembles the mass matrix, or one as exact."""
    (integral,) = (ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx).integrals()
    degree = ufl.algorithms.estimate_total_polynomial_degree(integral)
    degree += compute_integrand_scaling_factor(integral)[1]
    element = space.element.basix_element
    rule = basix.make_quadrature(element.cell_type, degree, polyset_type=element.polyset_type)
    if np.min(np.asarray(rule[1])) < 0:  # As in some of Keast's rules for tetrahedra.
        exact = basix.QuadratureType.gauss_jacobi
        rule = basix.make_quadrature(element.cell_type, degree, exact, element.polyset_type)
    return np.asarray(rule[0]), np.asarray(rule[1])


def _orientations(element: Any, hashes: Any, points: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield sets of cells, with `points` turned so that the order of the vertices does not count.

    The origin goes to the vertex of the least hash, and the axes to its neighbours, by their hash.
    """
    kind = element.cell_type
    if kind.name in ("prism", "pyramid") or element.polyset_type != basix.PolysetType.standard:
        yield np.arange(len(hashes), dtype=np.int32), points  # These have fewer symmetries.
        return
    corners, edges = np.asarray(basix.geometry(kind)), basix.topology(kind)[1]
    neighbours = np.array(
        [[a + b - k for a, b in edges if k in (a, b)] for k in range(len(corners))]
    )
    origins = hashes.argmin(axis=1)
    axes = neighbours[origins]
    axes = np.take_along_axis(axes, np.take_along_axis(hashes, axes, 1).argsort(axis=1), 1)
    codes = np.ravel_multi_index((origins, *axes.T), (len(corners),) * (1 + axes.shape[1]))
    for code in np.flatnonzero(np.bincount(codes)):
        members = np.flatnonzero(codes == code).astype(np.int32)
        origin = corners[origins[members[0]]]
        yield members, origin + points @ (corners[axes[members[0]]] - origin)


def _vertex_hashes(cells: Cells) -> Any:
    """Return a hash of the position of each vertex, of shape (cells, vertices). Collective."""
    low, high = cells.box(cells.x)
    hashes, size = np.ones(len(cells.x), np.uint64), np.max(high - low)
    for column in ((cells.x - low) / size / _GRAIN + _OFFSET).astype(np.uint64).T:
        hashes = _mix(_mix(hashes) + column)
    return hashes[cells.vertices]


def _distinct(mesh: Any, keys: Any) -> Any:
    """Return the cells' keys, with an index mixed into those that occur twice. Collective."""
    comm, homes = mesh.comm, keys % mesh.comm.size
    here = np.sort(np.concatenate(comm.alltoall([keys[homes == k] for k in range(comm.size)])))
    twice = np.isin(keys, np.concatenate(comm.allgather(here[1:][here[1:] == here[:-1]])))
    try:
        indices = mesh.topology.original_cell_index[: len(keys)]
    except RuntimeError:  # A submesh has none.
        indices = np.arange(*mesh.topology.index_map(mesh.topology.dim).local_range)
    return np.where(twice, _mix(keys + indices.astype(np.uint64)), keys)


def _normals(seed: int, keys: Any, count: int) -> Floats:
    """Return standard normal numbers of shape (keys, count).

    NumPy's generators give one stream for each object, and there is one stream for each cell.
    """
    bits = _mix(keys[:, None] + np.random.SeedSequence(seed).generate_state(count, np.uint64))
    return ndtri(((bits >> 12) + 0.5) * 2.0**-52)


def _mix(z: Any) -> Any:
    """Return the output function of the generator SplitMix64, a bijection of 64-bit words."""
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)
