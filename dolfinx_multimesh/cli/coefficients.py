"""What `--source`, `--diffusion` and `--reaction` say, in the forms that the API takes."""

import re
from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np

from dolfinx_multimesh.cli.formula import parse_formula
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.files import MeshData

# GROUP=VALUE, where the = is no part of a comparison.
_ASSIGNMENT = re.compile(r"([^=]*[^=<>!])=(?!=)(.*)", re.DOTALL)


def coefficient(flag: str, texts: Sequence[str], data: MeshData) -> Any:
    """Return the value of a flag that was given once or more. Collective.

    Args:
        flag: Its name, without dashes.
        texts: Formulas, of which the last counts, and assignments `GROUP=NUMBER`.
        data: The mesh.
    """
    dim = data.mesh.geometry.dim
    groups = [(m[1].strip(), m[2]) for text in texts if (m := _ASSIGNMENT.fullmatch(text))]
    plain = [text for text in texts if not _ASSIGNMENT.fullmatch(text)]
    try:
        if groups:
            return _per_material(data, groups, plain[-1] if plain else None)
        if flag == "diffusion" and ";" in plain[-1]:
            return _matrix(plain[-1].split(";"), dim)
        return parse_formula(plain[-1], dim)
    except ValueError as error:
        raise ValueError(f"--{flag}: {error}") from None


def _per_material(
    data: MeshData, groups: Sequence[tuple[str, str]], rest: str | None
) -> dolfinx.fem.Function:
    def number(text: str) -> float:
        value = parse_formula(text, data.mesh.geometry.dim)
        if callable(value):
            raise ValueError(f"with GROUP=NUMBER every value must be constant, but {text!r} is not")
        return value

    space = dolfinx.fem.functionspace(data.mesh, ("DG", 0))
    function = dolfinx.fem.Function(space)
    values = function.x.array
    values[:] = np.nan if rest is None else number(rest)
    for group, text in groups:
        values[space.dofmap.list[data.cells(group), 0]] = number(text)
    owned = values[: space.dofmap.index_map.size_local]
    if left := data.mesh.comm.allreduce(np.count_nonzero(np.isnan(owned))):
        raise ValueError(
            f"{left} cells are in none of the given groups; repeat the flag with a number for them"
        )
    return function


def _matrix(texts: Sequence[str], dim: int) -> Any:
    if len(texts) not in (dim, dim**2):
        raise ValueError(
            f"a matrix on a {dim}D mesh has {dim} diagonal entries or {dim**2} in all, "
            f"not {len(texts)}"
        )
    entries: list[Any] = [0.0] * dim**2
    entries[:: dim + 1 if len(texts) == dim else 1] = [parse_formula(t, dim) for t in texts]
    if not any(map(callable, entries)):
        return np.reshape(entries, (dim, dim))

    def evaluate(x: Floats) -> Floats:
        return np.array([e(x) if callable(e) else np.full(x.shape[1], e) for e in entries])

    return evaluate
