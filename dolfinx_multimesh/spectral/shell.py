"""PETSc matrices that are known only by their products."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.spectral.pencil import Pencil

Product = Callable[[Floats], Floats]


class _Symmetric:
    """The context of a `Mat` of the type "python"."""

    def __init__(self, product: Product) -> None:
        self._product = product

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self._product(x.array_r)

    multTranspose = mult


def shell(comm: Any, size: int, product: Product, block: int = 1) -> PETSc.Mat:
    """Return the symmetric matrix with this product, on `size` owned entries. Collective."""
    sizes: Any = [(size, comm.allreduce(size))] * 2
    matrix: Any = PETSc.Mat().createPython(sizes, _Symmetric(product), comm=comm)
    matrix.setBlockSize(block)
    matrix.setUp()
    for option in PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL:
        matrix.setOption(option, True)
    return matrix


def on_space(pencil: Pencil, product: Product, diagonal: float = 1.0) -> PETSc.Mat:
    """Return the matrix with this product on the free unknowns, and a diagonal on the others."""

    def whole(x: Floats) -> Floats:
        if pencil.largest(x) == np.inf:
            raise ValueError("the vector has entries that are not finite")
        y = product(pencil.free(x))
        y[pencil.fixed] = diagonal * x[pencil.fixed]
        return y

    return shell(pencil.comm, pencil.size, whole, pencil.assembler.space.dofmap.index_map_bs)
