import gc
import io
import os
import subprocess
import sys
import termios
from contextlib import contextmanager, redirect_stderr, suppress
from types import SimpleNamespace

import numpy as np
import pytest
from mpi4py import MPI
from notebooks import ROOT, run_notebook

import dolfinx_multimesh as dmm
from dolfinx_multimesh.adaptive.term.assembly import add_to
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.progress import Progress


def record(iteration, estimate):
    return SimpleNamespace(iteration=iteration, dofs=1234, seconds=0.5, error_estimate=estimate)


def run(wanted, estimates=(1e-1, 1e-2, 1e-4), comm=MPI.COMM_SELF):
    with Progress(comm, wanted) as progress:
        for iteration, estimate in enumerate(estimates):
            progress.update(record(iteration, estimate), 1e-4)


@contextmanager
def terminal(columns=100):
    """Put standard error on a terminal, and give what it received as `text` afterwards."""
    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, columns))
    received = SimpleNamespace(text="")
    with open(writer, "w") as stream, redirect_stderr(stream):
        yield received
    with open(reader, "rb", buffering=0) as stream, suppress(OSError):
        while chunk := stream.read(4096):
            received.text += chunk.decode()


def screen(text):
    """Return the lines that a terminal is left with."""
    return [line.rstrip("\r").split("\r")[-1].removesuffix("\x1b[K") for line in text.split("\n")]


@pytest.fixture(autouse=True)
def _ordinary_terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(Progress, "_explained", True)  # Whatever the compile caches hold.


def test_compiling_is_explained_once(monkeypatch, tmp_path):
    monkeypatch.setattr(Progress, "_explained", False)
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def shown(wanted, argument):
        with terminal() as received, Progress(MPI.COMM_SELF, wanted).working():
            kernel(add_to.py_func)(np.zeros(2), np.eye(2, dtype=int), np.zeros((2, 2), argument))
        assert gc.isenabled()
        return received.text

    assert shown(False, np.float64) == ""
    assert shown(None, np.float64) == ""  # Now it is in the cache.
    assert screen(shown(None, np.float32))[0].startswith("Compiling kernels")
    assert shown(None, np.int32) == ""


def test_terminal_keeps_one_line():
    with terminal() as received:
        run(None)
    assert "[###.......] iteration 1" in received.text
    last = "[##########] iteration 2: error 1.00e-04, tol 1.00e-04, 1,234 dofs, 0.5 s"
    assert screen(received.text) == [last, ""]


def test_a_long_iteration_shows_its_size_at_once_and_then_its_terms(monkeypatch):
    monkeypatch.setattr("dolfinx_multimesh.progress._LONG", 1)
    monkeypatch.setattr("dolfinx_multimesh.common.display._Terminal.pause", -1)
    with terminal(200) as received:
        result = dmm.cases.case_iii(0.5).solve(0.1)
    terms, dofs = len(result.terms), result.history[0].dofs
    lines = [line for line in received.text.split("\r") if "iteration 0" in line]
    assert (
        f"[..........] iteration 0: {terms} terms of degree 1, {dofs} dofs, 0% solved" in lines[0]
    )
    assert lines[terms].startswith("[>>>>>>>>>>]") and "error" in lines[terms + 1]


def test_narrow_terminal_does_not_wrap():
    with terminal(columns=30) as received:
        run(None)
    assert len(screen(received.text)[0]) == 29


def test_dumb_terminal_gets_plain_lines(monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    with terminal() as received:
        run(None)
    assert "\x1b" not in received.text
    assert received.text.count("\n") == 3


def test_silent_when_off_piped_or_on_another_rank(capfd):
    with terminal() as received:
        run(False)
        run(True, comm=SimpleNamespace(rank=1))
    run(None)
    assert received.text == ""
    assert capfd.readouterr() == ("", "")


def test_piped_lines_keep_the_tolerance_between_checks(capsys):
    run(True, [None, 1e-1, 1e-2, None, 1.0, 0.0])
    out, err = capsys.readouterr()
    assert out == ""
    assert "\r" not in err and "\x1b" not in err
    lines = err.splitlines()
    assert "error unchecked, tol 1.00e-04" in lines[0]
    assert "error unchecked, tol 1.00e-04" in lines[3]
    assert [line.count("#") for line in lines] == [0, 0, 3, 3, 0, 10]


def test_a_closed_or_missing_stream_does_not_stop_the_solve():
    closed = io.StringIO()
    closed.close()
    for stream in closed, None:
        with redirect_stderr(stream):
            run(True)


def test_an_error_ends_the_line_and_passes_through():
    with terminal() as received, pytest.raises(KeyboardInterrupt):
        with Progress(MPI.COMM_SELF, None) as progress:
            progress.update(record(0, 1.0), 0.1)
            raise KeyboardInterrupt
    assert received.text.endswith("\n")


def test_generators_side_by_side_and_abandoned():
    problem = dmm.cases.case_iii(0.5)
    with terminal() as received:
        first, second = problem.iterate(1e-4), problem.iterate(2e-4)
        next(first), next(second), next(first)
        result = problem.solve(0.1)
        del first, second
    assert received.text.count("tol 1.00e-04") == 2
    line, rest = screen(received.text)
    assert f"error {result.error_estimate:.2e}, tol 1.00e-01" in line
    assert rest == ""


def test_a_solve_imports_no_display_library():
    script = (
        "import sys, dolfinx_multimesh as dmm; dmm.cases.case_iii(0.5).solve(0.1);"
        "assert not {'rich', 'IPython', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True, timeout=600)


def test_notebook_updates_one_output(tmp_path):
    sources = [
        "import dolfinx_multimesh as dmm; problem = dmm.cases.case_iii(0.5)",
        "result = problem.solve(5e-3)",
        "len(result.history) - 1",
        "a, b = problem.iterate(1e-4), problem.iterate(2e-4); next(a), next(b), next(a); del a, b",
        "result = problem.solve(5e-3, progress=False)",
    ]
    cells = run_notebook(sources, tmp_path)
    _, (line,), (last,), pair, off = (
        [output.data["text/plain"] for output in cell.outputs if "data" in output] for cell in cells
    )
    assert int(last) > 0
    assert line.startswith(f"[##########] iteration {last}:")
    assert ["iteration 1" in text for text in pair] == [True, False]
    assert off == []
