"""Compiled kernels on disk, in place of Numba's index of numbered files.

That index has two faults. Two processes that save different signatures at once can take the same
number, which leaves one signature with the other's code for good. And an entry counts as fresh
while the kernel's own file is unchanged, though it holds the code of the kernels that it calls.
Here an entry is one file, named after its signature, and stamped with all that went into it
and with its own bytes.
"""

import contextlib
import hashlib
import inspect
import pickle
import sys
import uuid
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted


def replace_index(kernel: Any) -> bool:
    """Give a kernel a `KernelCache`, and return whether Numba's internals are those it relies on.

    Numba has no public way to choose how entries are stored.
    """
    try:
        ours, theirs = KernelCache(kernel), kernel._cache._cache_file  # noqa: SLF001
        if _interface(theirs) != _interface(ours):
            return False
        kernel._cache._cache_file = ours  # noqa: SLF001
    except (AttributeError, ImportError, TypeError, ValueError):
        return False
    return True


def _interface(index: object) -> dict[str, list[str]]:
    """Return the names of the parameters of each public method."""
    methods = inspect.getmembers(index, inspect.ismethod)
    return {name: [*inspect.signature(f).parameters] for name, f in methods if name[0] != "_"}


class KernelCache:
    """The entries of one kernel, with the methods that Numba calls on its own index."""

    def __init__(self, kernel: Any) -> None:
        function = kernel.py_func
        self._kernel, self._folder = kernel, Path(kernel.stats.cache_path)
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._dumps = import_module("numba.core.serialize").dumps

    def load(self, key: Any) -> Any:
        """Return the entry for a signature and processor, or None if there is no fresh one."""
        try:
            stamp, _, data = self._path(key).read_bytes().partition(b"\n")
            return pickle.loads(data) if stamp == self._stamp(key, data) else None
        except Exception:  # Unpickling imports what the entry names, which can fail in any way.
            return None

    def save(self, key: Any, data: Any) -> None:
        """Store an entry in one step. A full disk only means compiling again."""
        draft, data = self._folder / f"{uuid.uuid4().hex}.tmp", self._dumps(data)
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(self._stamp(key, data) + b"\n" + data)
                draft.replace(self._path(key))
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """Delete all entries."""
        for path in self._folder.glob(f"{self._name}-*.kernel"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}-{_hash(key, sys.implementation.cache_tag)[:24]}.kernel"

    def _stamp(self, key: Any, data: bytes) -> bytes:
        parts = [*_ingredients((self._kernel, *_classes(key)), set())]
        return _hash(numba.__version__, parts, hashlib.sha256(data).digest()).encode()


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _ingredients(value: Any, seen: set[int]) -> Iterator[object]:
    """Describe what Numba freezes when a kernel uses `value`, alike in every process."""
    if is_jitted(value):
        if id(value) not in seen:
            seen.add(id(value))
            function = value.py_func
            enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
            own = function.__code__, function.__defaults__, value.targetoptions, enclosed
            yield from _ingredients((function.__module__, *own, *_globals(function)), seen)
    elif isinstance(value, FunctionType) and value.__module__.startswith("dolfinx_multimesh."):
        yield _hash(Path(value.__code__.co_filename).read_bytes())  # Its module compiles it.
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, tuple | list | dict):
        for item in sorted(value.items()) if isinstance(value, dict) else value:
            yield from _ingredients(item, seen)
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | str | np.generic | None):
        yield value
    else:
        # The code finds a class by its module and name, and relies on the order of its fields.
        yield [getattr(value, name, None) for name in ("__module__", "__name__", "_fields")]


def _globals(function: Any) -> list[Any]:
    """Return the globals that a function names, also as members of its own package's modules."""
    names, package = _names(function.__code__), function.__module__.partition(".")[0]
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [m for m in found if isinstance(m, ModuleType) and m.__name__.startswith(package)]
    return found + [vars(m)[name] for m in modules for name in names if name in vars(m)]


def _names(code: CodeType) -> list[str]:
    inner = [name for c in code.co_consts if isinstance(c, CodeType) for name in _names(c)]
    return [*code.co_names, *inner]


def _classes(kind: Any) -> Iterator[object]:
    """Yield the class of each named tuple in a signature."""
    yield getattr(kind, "instance_class", None)
    for member in kind if isinstance(kind, tuple) else getattr(kind, "types", ()):
        yield from _classes(member)
