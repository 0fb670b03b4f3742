"""The projection of f onto polynomials on single cells, with a measure of what it misses.

A Gauss rule serves where f is smooth. Across a jump it errs the same way in every cell along a
straight line, and no sum of its errors is small. There a lattice rule with a pseudo-random shift
corrects it. That rule is unbiased, so the errors of different cells add up in squares.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials, project
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.common.jit import kernel

# f is rough on a cell if the polynomial misses it by this share of its range there.
_ROUGH = 0.02
# Relative to f, a smaller misfit is round-off.
ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Samples:
    """What sampling found on each of some cells.

    Attributes:
        moments: The (cells, n) coefficients of the projection in the orthonormal basis.
        remainder: The mean square of f less its projection.
        variance: The expected square of the error in each coefficient.
        misfit: The largest difference between f and the polynomial that was seen.
        rough: Where f is not smooth on the scale of the cell.
    """

    moments: Floats
    remainder: Floats
    variance: Floats
    misfit: Floats
    rough: Flags


def sample(f: Field, forest: Forest, cells: Ints, degree: int) -> Samples:
    """Project f on `cells`. The outcome for a cell depends on that cell alone."""
    nodes, weights, basis = _gauss_rule(forest.dim, degree)
    values = f.sample(forest, cells, nodes)
    moments = values @ (weights[:, None] * basis)
    squares = (values - moments @ basis.T) ** 2
    remainder, misfit = squares @ weights, np.sqrt(squares.max(axis=1))
    low, high = values.min(axis=1), values.max(axis=1)
    visible = misfit > ROUND_OFF * np.maximum(high, -low)
    rough = visible & (misfit > _ROUGH * (high - low))
    size = lattice_size(basis.shape[1])
    if rough.any():
        rows = np.flatnonzero(rough).astype(np.int32)
        t = forest.tables
        shifts = np.empty((len(rows), forest.dim))
        _shifts(t.cell_parent, t.cell_child, cells[rows], shifts)
        local = lattice(size, shifts)
        left = f.sample(forest, cells[rows], local)
        left = left - Polynomials(forest.dim, degree, moments)(rows, local)
        correction = project(left, degree, local)
        moments[rows] += correction
        seen = (left**2).mean(axis=1)
        remainder[rows] = np.maximum(seen - (correction**2).sum(axis=1), seen / 4)
        misfit[rows] = np.maximum(misfit[rows], np.abs(left).max(axis=1))
    # Only the size^(1 - 1/dim) points nearest to a jump can fall on its other side, each with a
    # chance of at most a half, and each moves the mean by the height of the jump over size.
    variance = visible * misfit**2 / (4 * size ** (1 + 1 / forest.dim))
    return Samples(moments, visible * remainder, variance, misfit, rough)


def lattice_size(moments: int) -> int:
    """Return the number of points that correct so many moments of a rough cell."""
    return max(64, 4 * moments)


@cache
def _gauss_rule(dim: int, degree: int) -> tuple[Floats, Floats, Floats]:
    """Return points, weights and the basis. Guard points of weight zero reveal thin slivers."""
    nodes, weights = reference.guarded_rule(dim, 2 * degree + 2)
    return nodes, weights, reference.orthonormal(degree, nodes)


def lattice(size: int, shifts: Floats) -> Floats:
    """Return for each of the (n, dim) shifts `size` evenly spread reference points."""
    _lattice(shifts, out := np.empty((len(shifts), size, shifts.shape[1])))
    return out


@kernel
def _lattice(shifts: Floats, out: Floats) -> None:
    _, size, dim = out.shape
    # Powers of the golden ratio and of the plastic number: Kronecker sequences of low discrepancy.
    steps = (0.6180339887498949, 0.0) if dim == 2 else (0.7548776662466927, 0.5698402909980532)
    for k in range(len(shifts)):
        for m in range(size):
            # Peeling off one coordinate at a time maps the cube onto the simplex, evenly.
            share = (m + shifts[k, 0]) / size
            rest = np.sqrt(share) if dim == 2 else np.cbrt(share)
            out[k, m, 0] = 1 - rest
            for axis in range(1, dim):
                share = m * steps[axis - 1] + shifts[k, axis]
                share -= np.floor(share)
                kept = np.sqrt(share) if axis < dim - 1 else share
                out[k, m, axis] = rest * (1 - kept)
                rest *= kept


@kernel
def _shifts(parent: Ints, child: Ints, cells: Ints, out: Floats) -> None:
    """Hash each cell's path and coarse cell, which are the same on all ranks and in all units."""

    def mix(state: np.uint64, word: int) -> np.uint64:  # The finaliser of SplitMix64.
        state = state + np.uint64(word + 1) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        return state ^ state >> np.uint64(31)

    for k in range(len(cells)):
        cell, state = cells[k], np.uint64(0)
        while parent[cell] >= 0:
            state = mix(state, cell - child[parent[cell]])
            cell = parent[cell]
        for axis in range(out.shape[1]):
            state = mix(state, cell)
            out[k, axis] = (state >> np.uint64(11)) / 2.0**53
