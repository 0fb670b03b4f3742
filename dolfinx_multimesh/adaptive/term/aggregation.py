"""Multigrid levels below a fine mesh of the user's, which the forest cannot coarsen.

They come from PETSc's smoothed aggregation of L alone. So all terms on a mesh share one set-up,
which costs more than a solve, and no term's result depends on which others its rank has.
"""

from collections.abc import Sequence
from contextlib import ExitStack

from dolfinx_multimesh.adaptive.term.hierarchy import Interpolation
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.petsc import BUILT_IN, LinearSolver, own, wrap


def aggregate(linear: Space, levels: Sequence[Interpolation]) -> list[Interpolation]:
    """Return the levels that follow the forest's `levels` below a space of linear elements."""
    entries, pattern = linear.matrix(1, 0), linear.pattern
    entries /= entries[pattern.diagonal].min()
    with ExitStack() as stack:
        matrix = wrap(pattern.starts, pattern.columns, entries, linear.size, stack)
        for level in levels:
            matrix = own(matrix.ptap(wrap(*level, stack)), stack)
        solver = LinearSolver(matrix, BUILT_IN, stack)
        solver.configure(pc_type="gamg")
        pc = solver.ksp.getPC()
        ups = [own(pc.getMGInterpolation(k), stack) for k in range(pc.getMGLevels() - 1, 0, -1)]
        return [Interpolation._make((*up.getValuesCSR(), up.size[1])) for up in ups]
