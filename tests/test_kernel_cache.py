"""Compiled kernels on disk: saved at once by two processes, and after an upgrade."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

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
@kernel
def outer(x):
    return inner.twice(x) + SHIFT
@kernel
def first(pair):
    return pair.first
""",
}


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Import a small package afresh, as a new process would, after an edit of `inner.py`."""
    (tmp_path / "trial").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("trial", "trial.inner", "trial.outer"):
            sys.modules.pop(name, None)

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
    pending, replace = [lambda: other(np.ones(2))], sys.modules["os"].replace

    def late(*paths):
        while pending:
            pending.pop()()
        replace(*paths)

    monkeypatch.setattr("os.replace", late)
    one(1)
    later = start().inner.twice
    assert not pending and later(1) == 2 and later(np.ones(2)).tolist() == [2, 2]
    assert len(later.stats.cache_hits) == 2


def test_an_entry_that_is_cut_off_is_compiled_again(start):
    twice = start().inner.twice
    twice(1)
    (entry,) = Path(twice.stats.cache_path).glob("inner.twice*")
    entry.write_bytes(entry.read_bytes()[:500])
    assert start().inner.twice(1) == 2
