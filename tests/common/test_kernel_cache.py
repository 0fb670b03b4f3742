"""Compiled kernels on disk: saved at once by two processes, and after an upgrade."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from numba.core import caching
from processes import run_python

from dolfinx_multimesh.common.kernel_cache import KernelCache

FILES = {
    "inner.py": """
from typing import NamedTuple
from dolfinx_multimesh.common.jit import kernel
SHIFT = 10
class Pair(NamedTuple):
    first: int
    second: int
@kernel
def twice(x):
    return 2 * x
""",
    "outer.py": """
from dolfinx_multimesh.common.jit import kernel
from trial import inner
from trial.inner import SHIFT
from trial.inner import Pair
@kernel
def outer(x):
    return inner.twice(x) + SHIFT
@kernel
def first(pair):
    return pair.first
@kernel
def pair(x):
    return Pair(x, x)
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a small package afresh, as a new process would, after an edit of `inner.py`."""
    (tmp_path / "trial").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.startswith("trial")]:
            del sys.modules[name]

    def start(old="", new=""):
        for name, text in FILES.items():
            (tmp_path / "trial" / name).write_text(text.replace(old, new))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("trial.outer")

    yield start
    forget()


def test_a_change_in_another_file_reaches_the_callers(start):
    assert start().outer(1) == 12
    again = start().outer
    assert again(1) == 12 and again.stats.cache_hits
    assert start("2 * x", "3 * x").outer(1) == 13
    assert start("SHIFT = 10", "SHIFT = 20").outer(1) == 22


def test_reordered_fields_of_an_argument_do_too(start):
    for edit in [(), ("first: int\n    second", "second: int\n    first")]:
        module = start(*edit)
        assert module.first(module.inner.Pair(first=1, second=2)) == 1


def test_two_signatures_saved_at_once(start, monkeypatch):
    """The second saves all of its entry just before the first puts a file in place."""
    one, other = start().inner.twice, start().inner.twice
    pending, replace = [lambda: other(0.25)], sys.modules["os"].replace

    def late(*paths):
        while pending:
            pending.pop()()
        replace(*paths)

    monkeypatch.setattr("os.replace", late)
    one(1)
    later = start().inner.twice
    assert not pending and later(1) == 2 and later(0.25) == 0.5
    assert len(later.stats.cache_hits) == 2


def test_an_entry_that_is_cut_off_is_compiled_again(start):
    twice = start().inner.twice
    twice(1)
    (entry,) = Path(twice.stats.cache_path).glob("inner.twice*")
    entry.write_bytes(entry.read_bytes()[:500])
    assert start().inner.twice(1) == 2


def test_an_entry_with_a_changed_byte_is_compiled_again(start):
    twice = start().inner.twice
    twice(1)
    (entry,) = Path(twice.stats.cache_path).glob("inner.twice*")
    entry.write_bytes(entry.read_bytes().replace(b"twice", b"twine"))
    again = start().inner.twice
    assert again(1) == 2 and not again.stats.cache_hits


@pytest.mark.parametrize("old_module_stays", [False, True])
def test_a_class_that_has_moved_to_another_module(start, tmp_path, old_module_stays):
    """As the type of an argument, and of a result."""
    for home in ("before", "after"):
        (tmp_path / "trial" / f"{home}.py").write_text(FILES["inner.py"])
        module = start("from trial.inner import Pair", f"from trial.{home} import Pair")
        assert module.first(module.Pair(1, 2)) == 1
        assert type(module.pair(1)) is module.Pair
        if not old_module_stays:
            (tmp_path / "trial" / f"{home}.py").unlink()


def test_a_package_that_has_moved_with_its_cache(start, tmp_path):
    assert start().inner.twice(1.0) == 2
    (tmp_path / "trial").rename(tmp_path / "trial_moved")
    importlib.invalidate_caches()
    moved = importlib.import_module("trial_moved.inner").twice
    assert moved(1.0) == 2 and not moved.stats.cache_hits


def test_an_entry_that_names_a_lost_class_is_no_entry(start):
    module = start()
    cache = KernelCache(module.outer)
    module.outer(1)
    cache.save("key", module.Pair(1, 2))
    assert cache.load("key") == (1, 2)
    start("Pair", "Couple")
    assert cache.load("key") is None


def rename_the_index(monkeypatch):
    original = caching.Cache.__init__

    def init(self, function):
        original(self, function)
        self._index = vars(self).pop("_cache_file")

    monkeypatch.setattr(caching.Cache, "__init__", init)


def change_a_method(monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "load", lambda self, key, target: None)


def add_a_method(monkeypatch):
    monkeypatch.setattr(caching.IndexDataCacheFile, "lock", lambda self: None, raising=False)


def move_the_pickler(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.core.serialize", ModuleType("serialize"))


@pytest.mark.parametrize(
    "change", [rename_the_index, change_a_method, add_a_method, move_the_pickler]
)
def test_other_internals_of_numba_mean_no_cache(start, monkeypatch, tmp_path, change):
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="compiles .* again"):
        change(patch)
        outer = start().outer
    assert outer(1) == 12
    assert outer.stats.cache_path is None
    assert not [*tmp_path.rglob("*.kernel"), *tmp_path.rglob("*.nb[ic]")]


WITHOUT_COMPILER = """
import dolfinx_multimesh as dmm, dolfinx, mpi4py.MPI, ufl
mesh = dolfinx.mesh.create_unit_square(mpi4py.MPI.COMM_SELF, 2, 2)
for degree in (1, "auto"):
    result = dmm.FractionalProblem(mesh, 0.5, 1.0, degree=degree).solve(rtol=0.05)
    assert result.converged
    print(dolfinx.fem.assemble_scalar(dolfinx.fem.form(result.u * ufl.dx)), result.tolerance)
"""


def test_solves_without_the_compiler(monkeypatch):
    """On the unit square, the error of the integral is at most the L2 error."""
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    m, n = np.meshgrid(*[np.pi * np.arange(1, 400, 2)] * 2)
    exact = np.sum(64 / (m * n) ** 2 / np.hypot(m, n))
    integrals, tolerances = np.loadtxt(run_python("-c", WITHOUT_COMPILER).splitlines()).T
    assert (abs(integrals - exact) < tolerances).all() and tolerances.max() < 0.06 * exact
