import csv
import json
import os
import shlex
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pytest
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.launcher import find_mpiexec
from dolfinx_multimesh import plot
from dolfinx_multimesh.cli import arguments, domains, main
from dolfinx_multimesh.cli.coefficients import coefficient
from dolfinx_multimesh.cli.interrupts import Interrupts
from dolfinx_multimesh.output import folder as output
from dolfinx_multimesh.output.folder import FILES

MODULE = [sys.executable, "-m", "dolfinx_multimesh"]
# The unit square, with a material on each side of its diagonal.
PLATE = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n4\n1 1 "left"\n1 2 "top, cold"\n2 3 "steel"\n2 4 "air"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n5\n1 1 2 1 1 4 1\n2 1 2 2 2 3 4\n3 1 2 5 3 1 3\n4 2 2 3 1 1 2 3\n5 2 2 4 2 1 3 4
$EndElements
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plate.msh").write_text(PLATE)


@pytest.fixture
def blank_picture(monkeypatch):
    from matplotlib.figure import Figure

    monkeypatch.setattr(plot, "overview", lambda _: Figure(figsize=(1, 1)))


def solve(line):
    return main(["solve", "--output", "out", *shlex.split(line)])


def summary():
    assert sorted(os.listdir("out")) == sorted(FILES)
    found = json.loads(Path("out/summary.json").read_text())
    last = list(csv.DictReader(Path("out/history.csv").read_text().splitlines()))[-1]
    assert (int(last["iteration"]) + 1, int(last["dofs"])) == (found["iterations"], found["dofs"])
    assert len(meshio.read("out/solution.vtu").cells[0]) == found["cells"]
    return found


def solution():
    mesh = meshio.read("out/solution.vtu")
    return mesh.points.T, mesh.point_data["u"]


def after_two_iterations(monkeypatch, action):
    iterate = dmm.FractionalProblem.iterate

    def wrapped(self, **options):
        iterations = iterate(self, **options)
        yield next(iterations)
        yield next(iterations)
        action()
        pytest.fail("the loop went on")

    monkeypatch.setattr(dmm.FractionalProblem, "iterate", wrapped)


@contextmanager
def child(command, ranks=1):
    if ranks > 1:
        mpiexec = find_mpiexec() or pytest.skip("no mpiexec")
        command = [mpiexec, "-n", str(ranks), *command]
    paths = [str(Path(dmm.__file__).parents[1]), os.environ.get("PYTHONPATH", "")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "MPIEXEC_TIMEOUT": "200"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    # A child inherits an ignored SIGINT, which is how a shell starts pytest in the background.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            yield process
        finally:
            process.kill()


def test_eigenfunction(capsys):
    status = solve("square --s 0.5 --source '-sin(pi*x)*sin(pi*y)' --degree 2 --tol 1e-4")
    out, err = capsys.readouterr()
    assert (status, err) == (0, "")
    assert out.startswith("Converged")
    x, u = solution()
    np.testing.assert_allclose(u, -np.sin(np.pi * x[:2]).prod(axis=0) / np.pi / 2**0.5, atol=5e-4)
    found = summary()
    assert found["converged"]
    assert found["error_estimate"] <= found["tolerance"] == 1e-4
    assert found["inputs"] == {"mesh": "square", "source": ["-sin(pi*x)*sin(pi*y)"]}


@pytest.mark.usefixtures("blank_picture")
@pytest.mark.parametrize(
    ("line", "exact"),
    [
        ("square --s 0.5 --dirichlet none --reaction 4 --source -1e-3", lambda x: -5e-4),
        ("square --s 1 --dirichlet left", lambda x: x[0] - x[0] ** 2 / 2),
        ("square --s 1 --dirichlet 3,top --diffusion '9;2'", lambda x: x[1] * (1 - x[1]) / 4),
        ("cube --s 1 --dirichlet front back --diffusion 2", lambda x: x[1] * (1 - x[1]) / 4),
        ("plate.msh --s 1 --dirichlet 'top, cold'", lambda x: (1 - x[1] ** 2) / 2),
        (
            "plate.msh --s 1 --dirichlet none --source steel=6 --source 2 "
            "--reaction 3=3 --reaction air=1",
            lambda x: 2,
        ),
    ],
)
def test_operators_and_boundaries(line, exact):
    assert solve(f"{line} --degree 2 --rtol 1e-3") == 0
    x, u = solution()
    np.testing.assert_allclose(u, exact(x), atol=1e-3 * np.abs(u).max())


@pytest.mark.usefixtures("blank_picture")
def test_flags_give_what_the_api_gives(capsys):
    options = {"rtol": 0.1, "strategy": "single", "refinement": "plaza", "enrichment": "h"}
    options |= {"estimator": "union", "theta": 0.7, "check_every": 2, "max_iterations": 20}
    flags = " ".join(f"--{key.replace('_', '-')} {value}" for key, value in options.items())
    assert solve(f"lshape --s 0.4 {flags} --kappa 0.6 --lambda-min 5 --max-dofs 1e5 --quiet") == 0
    assert capsys.readouterr() == ("", "")
    problem = dmm.FractionalProblem(dmm.cases.lshape(), 0.4, 1.0, lambda_min=5)
    result = problem.solve(scheme=dmm.sinc(0.4, 0.6), max_dofs=100_000, **options)
    found = summary()
    assert found["options"] == options | {
        "tol": None,
        "scheme": "given",
        "max_dofs": 100_000,
        "layers": None,
    }
    assert (found["lambda_min"], len(found["terms"])) == (5, len(result.scheme))
    x, u = solution()
    np.testing.assert_allclose(u, result.evaluate(x.T), atol=1e-12)


@pytest.mark.usefixtures("blank_picture")
@pytest.mark.parametrize(
    ("flags", "degree", "layers"),
    [("--degree auto", "auto", None), ("--layers", 1, True), ("--degree 5 --no-layers", 5, False)],
)
def test_degree_and_layers(flags, degree, layers):
    assert solve(f"square --s 0.3 --rtol 1e-2 {flags}") == 0
    mesh, found = domains.load("square", MPI.COMM_SELF).mesh, summary()
    result = dmm.FractionalProblem(mesh, 0.3, 1.0, degree=degree).solve(rtol=1e-2, layers=layers)
    assert (found["degree"], found["dofs"]) == (result.degree, result.history[-1].dofs)
    assert found["options"]["layers"] is layers


@pytest.mark.usefixtures("blank_picture")
def test_with_no_degree_and_no_limit_it_goes_on_with_auto(capsys):
    assert solve("square --s 0.2 --rtol 1e-5") == 0
    assert "Going on with --degree auto" in capsys.readouterr().err
    assert summary()["converged"] and summary()["degree"] > 3
    assert solve("square --s 0.2 --rtol 1e-5 --max-dofs 5000 --overwrite") == 1
    assert "Try --degree auto" in capsys.readouterr().err
    assert summary()["degree"] == 1


def test_only_given_flags_are_passed():
    given = arguments.parse(["solve", "--source", "-x", "--s", "1", "cube", "--output", "-o"])
    assert given == {"mesh": "cube", "s": 1, "source": ["-x"], "output": "-o"}


@pytest.mark.parametrize("name", ["square", "lshape", "cube", "disc", "ball"])
def test_sides_partition_the_boundary(name):
    data = domains.load(name, MPI.COMM_SELF)
    sides = np.concatenate([data.facets(side) for side in data.physical_groups])
    assert sorted(sides) == list(dolfinx.mesh.exterior_facet_indices(data.mesh.topology))


def test_comparisons_materials_and_matrices():
    data, x = dmm.read_mesh("plate.msh"), np.array([[0.25, 0.75], [2, 3], [0, 0]])
    assert list(coefficient("source", ["(x<=.5) + (y==3)*2 + (x!=y) + (x>=1)"], data)(x)) == [2, 3]
    matrix = coefficient("diffusion", ["max(1, y); x; x; 5"], data)(x)
    assert matrix.T.tolist() == [[2, 0.25, 0.25, 5], [3, 0.75, 0.75, 5]]
    values = coefficient("reaction", ["steel=1", "2", "steel = 2^3"], data).x.array
    assert [values[data.cells(name)[0]] for name in ("steel", "air")] == [8, 2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("square", "required: --s"),
        ("square --s half", "invalid float value: 'half'"),
        ("square --s 1.5", "--s must be in (0, 1]"),
        ("square --s nan", "--s must be in (0, 1]"),
        ("square --s .5 --tol -1e-3", "--tol must be positive"),
        ("square --s .5 --tol 1 --rtol .1", "not allowed with"),
        ("cube --s .5 --degree 6", "from 1 to 5 in 3D"),
        ("square --s .5 --layers --estimator union", "need the summed"),
        ("square --s .5 --max-dofs 0", "--max-dofs must be at least 1"),
        ("square --s .5 --max-dofs inf", "invalid count value"),
        ("square --s .5 --scheme pade", "invalid choice"),
        ("square --s .5 --scheme bura --kappa .3", "--kappa is the step of --scheme sinc"),
        ("square --s .5 --over", "unrecognized arguments: --over"),
        ("square --s .5 --source --quiet", "--source: expected one argument"),
        ("square --s .5 --source z", "no z on a 2D mesh"),
        ("square --s .5 --source 'open(1)'", "unknown function 'open'"),
        ("square --s .5 --source 'sqrt(x-.5)'", "--source is not finite"),
        ("square --s .5 --diffusion -1", "--diffusion must be positive definite"),
        ("square --s .5 --diffusion '1;2;3'", "2 diagonal entries or 4 in all"),
        ("square --s .5 --diffusion '1;1;0;1'", "--diffusion must be symmetric"),
        ("square --s .5 --reaction -x", "--reaction must be zero or positive"),
        ("square --s .5 --dirichlet none", "singular"),
        ("square --s .5 --dirichlet north", "'left' (1), 'right' (2)"),
        ("square --s .5 --output ''", "output folder is empty"),
        ("square --s .5 --output plate.msh/out", "plate.msh is not a folder"),
        ("sqare --s .5", "The built-in meshes are square, lshape, cube"),
        ("'two\nlines\udcff.msh' --s .5", "does not exist"),
        (". --s .5", "it is a folder"),
        ("plate.msh --s .5 --dirichlet 5", "interior facets"),
        ("plate.msh --s .5 --diffusion gold=1", "'steel' (3), 'air' (4)"),
        ("plate.msh --s .5 --diffusion steel=2", "in none of the given groups"),
        ("plate.msh --s .5 --diffusion steel=x --diffusion 1", "must be constant"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(capfd, line, cause):
    assert solve(line) == 2
    out, err = capfd.readouterr()
    assert out == ""
    assert err.count("\n") == 1
    assert err.startswith("dolfinx-multimesh: error: ")
    assert cause in err
    assert os.listdir() == ["plate.msh"]


def test_no_command(capsys):
    assert main([]) == 2
    assert "--help" in capsys.readouterr().err


@pytest.mark.usefixtures("blank_picture")
def test_earlier_results_stop_the_run_before_it_solves(capsys, monkeypatch):
    assert solve("square --s 0.5 --rtol 0.1") == 0
    with monkeypatch.context() as patch:
        patch.setattr(dmm.FractionalProblem, "iterate", None)
        assert solve("square --s 0.7") == 2
    assert capsys.readouterr().err.endswith("pass --overwrite\n")
    assert solve("square --s 7 --overwrite") == 2
    assert summary()["s"] == 0.5
    assert solve("square --s 0.7 --rtol 0.1 --overwrite") == 0
    assert summary()["s"] == 0.7


@pytest.mark.usefixtures("blank_picture")
@pytest.mark.parametrize(("flag", "value"), [("--max-iterations", 2), ("--max-dofs", 100)])
def test_a_limit_writes_the_last_iteration(capsys, flag, value):
    assert solve(f"square --s 0.5 --tol 1e-6 {flag} {value}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"{flag}={value}" in line
    found = summary()
    assert not found["converged"]
    assert found["error_estimate"] > found["tolerance"]
    assert flag[2:].replace("-", "_") in found["stop_reason"]


def run_out_of_memory():
    raise MemoryError


def interrupt_compiled_code():
    try:
        signal.raise_signal(signal.SIGTERM)
    except KeyboardInterrupt as error:
        raise SystemError("returned a result with an exception set") from error


@pytest.mark.usefixtures("blank_picture")
@pytest.mark.parametrize(
    ("action", "reason"),
    [
        (lambda: signal.raise_signal(signal.SIGTERM), "interrupted"),
        (interrupt_compiled_code, "interrupted"),
        (run_out_of_memory, "the solver failed: out of memory"),
    ],
)
def test_an_iteration_that_is_cut_short_leaves_the_one_before(monkeypatch, action, reason):
    handler = signal.getsignal(signal.SIGTERM)
    after_two_iterations(monkeypatch, action)
    assert solve("square --s 0.5 --tol 1e-6") == 1
    assert summary().items() >= {"stop_reason": reason, "iterations": 2}.items()
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_signal_before_the_first_iteration_writes_nothing(monkeypatch, capsys):
    monkeypatch.setattr(domains, "load", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert solve("square --s 0.5") == 1
    assert "No iteration was complete" in capsys.readouterr().err
    assert os.listdir() == ["plate.msh"]


@pytest.mark.usefixtures("blank_picture")
def test_a_signal_does_not_stop_the_writing(monkeypatch):
    write = output.write_vtu
    monkeypatch.setattr(
        output, "write_vtu", lambda *a: (signal.raise_signal(signal.SIGTERM), write(*a))
    )
    assert solve("square --s 0.5 --rtol 0.1") == 0
    assert summary()["converged"]


def test_a_signal_lets_the_form_compiler_finish(tmp_path, monkeypatch):
    import ffcx.compiler
    import ufl

    generate = ffcx.compiler.compile_ufl_objects

    def interrupted(*args, **kwargs):
        signal.raise_signal(signal.SIGTERM)
        return generate(*args, **kwargs)

    monkeypatch.setattr(ffcx.compiler, "compile_ufl_objects", interrupted)
    form = 1 * ufl.dx(dmm.read_mesh("plate.msh").mesh)
    with Interrupts(MPI.COMM_SELF) as interrupts, interrupts.promptly():
        dolfinx.fem.form(form, jit_options={"cache_dir": tmp_path / "cache"})
        assert interrupts.requested()
    assert list(tmp_path.glob("cache/*.c.cached"))


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c(ranks):
    if ranks > 1 and MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's launcher ends its ranks at the first Ctrl-C")
    line = "solve square --s 0.5 --tol 1e-7 --max-dofs 2e5 --progress --output out"
    with child([*MODULE, *line.split()], ranks) as process:
        assert any("iteration 2" in shown for shown in process.stderr)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=100)
    assert "Traceback" not in err
    assert err.count("not converged: interrupted") == 1
    assert process.returncode == 1
    found = summary()
    assert (found["stop_reason"], found["ranks"]) == ("interrupted", ranks)
    assert found["iterations"] >= 2


@pytest.mark.parametrize("ranks", [1, 2])
def test_ctrl_c_does_not_wait_for_a_long_first_iteration(ranks):
    if ranks > 1 and MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("Open MPI's launcher ends its ranks at the first Ctrl-C")
    line = "solve cube --s 0.2 --degree auto --rtol 1e-6 --max-dofs 2e5 --progress --output out"
    with child([*MODULE, *line.split()], ranks) as process:
        assert any("would fit" in shown for shown in process.stderr)
        assert any("0% solved" in shown for shown in process.stderr)
        process.send_signal(signal.SIGINT)
        _, err = process.communicate(timeout=100)
    assert "Traceback" not in err and process.returncode == 1
    assert err.count("interrupted. No iteration was complete") == 1


def test_ranks_agree_and_speak_once():
    good = "solve plate.msh --s 1 --degree 2 --dirichlet left --source steel=1 --source air=1"
    lines = [
        "--version",
        "solve square",
        "solve absent.msh --s 1 --output out",
        "solve square --s 1 --source log(x-.5) --output out",
        "solve square --s 1 --dirichlet top --max-iterations 1 --quiet --output out",
        f"{good} --output out",
        f"{good} --output out --overwrite",
    ]
    script = (
        "from dolfinx_multimesh.cli import main; from mpi4py import MPI\n"
        f"found = MPI.COMM_WORLD.gather([main(line.split()) for line in {lines}])\n"
        "if found: print(found)"
    )
    with child([sys.executable, "-c", script], 3) as process:
        out, err = process.communicate(timeout=220)
    assert process.returncode == 0, err
    assert out.splitlines()[3:] == [str([[0, 2, 2, 2, 1, 2, 0]] * 3)]
    assert len(err.splitlines()) == 5
    x, u = solution()
    np.testing.assert_allclose(u, x[0] - x[0] ** 2 / 2, atol=1e-8)


def test_help_loads_nothing_heavy():
    with child([sys.executable, "-X", "importtime", *MODULE[1:], "solve", "--help"]) as process:
        out, err = process.communicate(timeout=60)
    assert process.returncode == 0
    assert "--dirichlet" in out
    loaded = {line.split("|")[-1].strip().partition(".")[0] for line in err.splitlines()}
    assert "argparse" in loaded
    assert not loaded & {"dolfinx", "numba", "meshio", "matplotlib", "scipy", "petsc4py"}
