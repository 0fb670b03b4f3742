"""The PETSc matrices of one term, and the preconditioner that suits each."""

from collections.abc import Callable
from contextlib import ExitStack
from math import inf
from typing import Any

from petsc4py import PETSc

from dolfinx_multimesh.adaptive.term import hierarchy
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.common.petsc import LinearSolver, own, wrap

# Up to so many unknowns, by dimension, a factorisation is faster than multigrid.
_DIRECT = {2: 400, 3: 300}
# Up to so many, PETSc's own factorisation with 20 solves is faster than MUMPS. On a graded solid
# of 1,800 it took nine times as long.
_SMALL = {2: 2000, 3: 600}
# If the diffusion on every cell is within this factor of the reaction, smoothing alone is enough.
_MASS_LIKE = 40


class System(ExitStack):
    """b L + c on the spaces of a mesh. As a context, it destroys the PETSc objects they share.

    Attributes:
        scale: The factor on all matrices. PETSc's test for a zero pivot is absolute, so it lifts
            the smallest cell's entries to about one.
    """

    def __init__(self, mesh: TermMesh, b: float, c: float) -> None:
        super().__init__()
        self.mesh, self.b, self.c = mesh, b, c
        cells = mesh.cells
        self.scale = 1 / (b * (cells.means[:, 0] + cells.means[:, -1]) + c * cells.volumes).min()
        self._linear_pc: Any = None
        self._coarsest: Any = None
        self._linear: list[tuple[Any, Any]] = []  # Each level's matrix, and its way up.

    def matrix(self, space: Space, stack: ExitStack) -> Any:
        """Return the scaled matrix. `stack` destroys it, unless others need it."""
        if space.degree == 1 and self._linear:
            return self._linear[0][0]
        entries = space.matrix(self.scale * self.b, self.scale * self.c)
        owner = self if space.degree == 1 else stack
        matrix = wrap(space.pattern.starts, space.pattern.columns, entries, space.size, owner)
        if space.degree == 1:
            self._linear.append((matrix, None))
        return matrix

    def precondition(self, ksp: Any, space: Space, matrix: Any, stack: ExitStack) -> None:
        """Give `ksp` smoothing, a factorisation or multigrid, by the term and the mesh."""
        pc = ksp.getPC()
        if not self.needs_more_than_smoothing(space):
            pc.setType("sor")
            return
        # Smoothers stall on the thin cells at an interface.
        if (
            space.size <= _DIRECT[space.dim]
            or self.mesh.space(1).size == 0
            or self.mesh.interfaces.aspect > 1
        ):
            factorise(pc, space.dim, space.size)
            return
        levels = self._linear_levels()
        if space.degree > 1:
            up = self.mesh.from_linear(space.degree)
            levels = [(matrix, None), (levels[0][0], wrap(*up, stack)), *levels[1:]]
        if len(levels) > 1:
            pc.setType("mg")
            pc.setMGLevels(len(levels))
            for depth, (operator, up) in enumerate(reversed(levels)):
                smoother = pc.getMGSmoother(depth)
                smoother.setOperators(operator)
                if up is not None:
                    pc.setMGInterpolation(depth + 1, up)
                if depth > 0:
                    smoother.setType("richardson")
                    smoother.setTolerances(max_it=1)
                    smoother.getPC().setType("sor")
            ksp = pc.getMGCoarseSolve()
        coarsest = levels[-1][0]
        if self.mesh.discretisation.model.petsc:  # The options have a prefix for each use.
            self._invert(ksp.getPC(), coarsest)
            return
        # All degrees end on this level. Multigrid would reset its PC, so it gets its own back.
        if self._coarsest is None:
            self._coarsest = own(PETSc.PC().create(PETSc.COMM_SELF), self)
            self._coarsest.setOptionsPrefix(ksp.getOptionsPrefix())
            self._coarsest.setOperators(coarsest)
            self._invert(self._coarsest, coarsest)
        stack.callback(ksp.setPC, own(ksp.getPC(), stack))
        ksp.setPC(self._coarsest)

    def linear_correction(self, space: Space) -> Callable[[Array, float, Array], None] | None:
        """Return what adds to x a multiple of the linear elements' answer to a load, if needed."""
        linear = self.mesh.space(1)
        if not self.needs_more_than_smoothing(space) or linear.size == 0:
            return None
        if self._linear_pc is None:
            matrix = self.matrix(linear, self)
            ksp = LinearSolver(matrix, self.mesh.discretisation.model.petsc, self).ksp
            self.precondition(ksp, linear, matrix, self)
            self._linear_pc = own(ksp.getPC(), self)
        pc, up = self._linear_pc, self.mesh.from_linear(space.degree)
        load, answer = (own(PETSc.Vec().createSeq(linear.size), self) for _ in range(2))

        def correct(given: Array, factor: float, x: Array) -> None:
            load.zeroEntries()
            hierarchy.restrict(up, given, load.array_w)
            pc.apply(load, answer)
            hierarchy.interpolate(up, factor * self.scale * answer.array_r, x)

        return correct

    def diffusion_over_mass(self, space: Space) -> float:
        """Return about the largest ratio of b L to c on a cell."""
        diffusion = float(self.b) * self.mesh.stiffness * space.degree**2
        return diffusion / float(self.c) if self.c else inf

    def needs_more_than_smoothing(self, space: Space) -> bool:
        """Return whether the matrix is unlike the mass matrix on some cell."""
        return self.diffusion_over_mass(space) > _MASS_LIKE

    def _invert(self, pc: Any, matrix: Any) -> None:
        """Set up `pc` for a level that the forest cannot coarsen."""
        it, size = self.mesh.discretisation, matrix.size[0]
        if size <= hierarchy.MOST_FACTORISED[dim := it.forest.dim]:
            # A plane mesh without layers suits PETSc's own order, whose solves are faster.
            factorise(pc, dim, size if it.hp or dim == 3 else 0)
        else:
            pc.setType("gamg")

    def _linear_levels(self) -> list[tuple[Any, Any]]:
        """Return the levels of linear elements, which the spaces of all degrees share."""
        matrix = self.matrix(self.mesh.space(1), self)
        for level in self.mesh.coarser if len(self._linear) == 1 else ():
            up = wrap(*level, self)
            matrix = own(matrix.ptap(up), self)
            self._linear.append((matrix, up))
        return self._linear


def factorise(pc: Any, dim: int, size: int) -> None:
    """Make `pc` a sparse Cholesky factorisation, for a matrix of `size` rows."""
    pc.setType("cholesky")
    if size > _SMALL[dim] and PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    else:
        pc.setFactorOrdering("nd")
