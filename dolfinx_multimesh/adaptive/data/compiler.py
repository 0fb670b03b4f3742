"""FFCx kernels, called on plain arrays rather than on a DOLFINx mesh."""

import ctypes
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dolfinx.fem
import dolfinx.jit
import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.common.mpi import root_first

# UFCx's tabulate_tensor: result, coefficients, constants, coordinates, and three unused pointers.
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * 7)


@dataclass(frozen=True)
class Compiler:
    """FFCx with the user's options, as DOLFINx's `LinearProblem` takes them."""

    comm: MPI.Comm
    form_compiler_options: Mapping[str, Any] = field(default_factory=dict)
    jit_options: Mapping[str, Any] = field(default_factory=dict)

    def usable_jit_options(self) -> dict[str, Any]:
        """Return the JIT options, with a temporary cache if the default one cannot be written."""
        if "cache_dir" not in self.jit_options:
            folder = Path(dolfinx.jit.get_options()["cache_dir"]).absolute()
            if not os.access(
                next(p for p in (folder, *folder.parents) if os.path.exists(p)), os.W_OK
            ):
                return {**self.jit_options, "cache_dir": _temporary_cache().name}
        return dict(self.jit_options)

    def compile(self, ufl_object: Any) -> Any:
        """Return the cell kernel of a form, or of an (expression, points) pair. Collective."""
        options = {**self.form_compiler_options, "scalar_type": np.float64}
        jit = partial(dolfinx.jit.ffcx_jit, MPI.COMM_SELF, ufl_object, options)
        compiled, module, _ = self._run(jit)
        holder = compiled if isinstance(ufl_object, tuple) else compiled.form_integrals[0]
        function = _SIGNATURE(int(module.ffi.cast("uintptr_t", holder.tabulate_tensor_float64)))
        function.module = module  # type: ignore[attr-defined]  # Keeps the code loaded.
        return function

    def expression(self, value: Any, points: Floats, dtype: Any) -> dolfinx.fem.Expression:
        """Return DOLFINx's `Expression` of `value` at reference points. Collective."""
        build: Any = dolfinx.fem.Expression
        return self._run(partial(build, value, points, MPI.COMM_SELF, dtype=dtype))

    def _run(self, jit: Callable[..., Any]) -> Any:
        def run() -> Any:
            # Ctrl-C in FFCx would leave a lock in its cache, and it reaches only the main thread.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(int).result()  # An interrupt in its start would leave it unjoined.
                return thread.submit(jit, jit_options=self.usable_jit_options()).result()

        return root_first(self.comm, run)


@cache
def _temporary_cache() -> TemporaryDirectory[str]:
    return TemporaryDirectory(prefix="dolfinx_multimesh_")


def tabulate(function: Any, dim: int, coefficients: Floats, constants: Floats, size: int) -> Floats:
    """Call a kernel on the reference cell for each row of `coefficients` and `constants`."""
    coordinates = np.zeros((dim + 1, 3))
    coordinates[:, :dim] = reference.corners(dim)
    out = np.zeros((len(constants), size))
    inputs = np.ascontiguousarray(coefficients), np.ascontiguousarray(constants)
    _tabulate(function, out, *inputs, coordinates)
    return out


@kernel
def _tabulate(function: Any, out: Floats, w: Floats, c: Floats, coordinates: Floats) -> None:
    for row in range(len(out)):
        function(
            np.intp(out.ctypes.data) + 8 * row * out.shape[1],
            np.intp(w.ctypes.data) + 8 * row * w.shape[1],
            np.intp(c.ctypes.data) + 8 * row * c.shape[1],
            coordinates.ctypes.data,
            0,
            0,
            0,
        )
