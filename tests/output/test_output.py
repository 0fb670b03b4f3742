import csv
import errno
import json
import os
from pathlib import Path

import dolfinx
import matplotlib.image
import meshio
import numpy as np
import pytest
from mpi4py import MPI
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import dolfinx_multimesh as dmm
from dolfinx_multimesh.output import folder as output
from dolfinx_multimesh.output import staging
from dolfinx_multimesh.output.folder import FILES, check_output, write_result
from dolfinx_multimesh.output.vtu import write_vtu

# The corners that each node after the vertices is the mean of, in VTK's order.
VTK_NODES = {
    (2, 1): "",
    (2, 2): "01 12 20",
    (2, 3): "001 011 112 122 220 200 012",
    (3, 1): "",
    (3, 2): "01 12 20 03 13 23",
    (3, 3): "001 011 112 122 220 200 003 033 113 133 223 233 013 123 023 012",
}


def problem(dim=2, degree=1, f=lambda x: 1 + 3 * x[0] - x[1] ** 2):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    return dmm.FractionalProblem(create(MPI.COMM_SELF, *[2] * dim), 0.6, f, degree=degree)


def contents(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


def summary(folder):
    return json.loads((folder / "summary.json").read_text(), parse_constant=pytest.fail)


def stage(folder, text, overwrite=True):
    with staging.staged(folder, FILES, overwrite=overwrite) as scratch:
        for name in FILES:
            (scratch / name).write_text(text)


@pytest.fixture(scope="module")
def result():
    return problem().solve(rtol=0.05, check_every=2)


@pytest.mark.parametrize(("dim", "degree"), VTK_NODES)
def test_solution_has_vtk_nodes_and_the_values_there(tmp_path, dim, degree):
    iterations = problem(dim, degree).iterate(1e-5)
    result = [next(iterations) for _ in range(3)][-1]
    write_vtu(tmp_path / "u.vtu", result.internals.u, "u")
    mesh = meshio.read(tmp_path / "u.vtu")
    (block,) = mesh.cells
    assert block.type.startswith("VTK_LAGRANGE") == (degree > 1)

    x = mesh.points[block.data][:, :, :dim]
    nodes = [*"0123"[: dim + 1], *VTK_NODES[dim, degree].split()]
    expected = np.stack([x[:, list(map(int, node))].mean(axis=1) for node in nodes], axis=1)
    np.testing.assert_allclose(x, expected, atol=1e-14)
    volumes = np.linalg.det(x[:, 1 : dim + 1] - x[:, :1]) / (2 if dim == 2 else 6)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1)
    assert len(mesh.points) == result.u.function_space.dofmap.index_map.size_global
    assert mesh.point_data["u"].max() > 0.05
    np.testing.assert_allclose(mesh.point_data["u"], result.evaluate(mesh.points), atol=1e-12)


@pytest.mark.parametrize(
    ("dim", "degree"), [*((2, p) for p in range(1, 9)), (3, 3), (3, 4), (3, 5)]
)
def test_vtk_itself_interpolates_the_solution(tmp_path, dim, degree):
    result = next(problem(dim, degree).iterate(rtol=0.03))
    write_vtu(tmp_path / "u.vtu", result.internals.u, "u")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "u.vtu"))
    reader.Update()
    grid, rng = reader.GetOutput(), np.random.default_rng(degree)
    stored = vtk_to_numpy(grid.GetPointData().GetArray("u"))
    for index in rng.integers(grid.GetNumberOfCells(), size=12):
        cell, local = grid.GetCell(index), rng.dirichlet(np.ones(dim + 1))
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [*local[1:], 0][:3], x, weights)
        assert x == pytest.approx(local @ vtk_to_numpy(cell.GetPoints().GetData())[: dim + 1])
        values = stored[[cell.GetPointId(k) for k in range(len(weights))]]
        assert weights @ values == pytest.approx(result.evaluate(x), abs=1e-10)


def test_the_four_files(tmp_path, result):
    folder = tmp_path / "new" / "résultat 1"
    result.write(str(folder))
    assert sorted(os.listdir(folder)) == sorted(FILES)
    assert matplotlib.image.imread(folder / "summary.png").std() > 0.05
    (tmp_path / "ordinary").touch()
    assert (folder / "solution.vtu").stat().st_mode == (tmp_path / "ordinary").stat().st_mode

    found = summary(folder)
    assert (found["format_version"], found["s"], found["degree"]) == (1, 0.6, 1)
    assert (found["converged"], found["stop_reason"]) == (True, "converged")
    assert found["error_estimate"] == result.error_estimate <= found["tolerance"]
    assert found["tolerance"] == result.tolerance
    assert found["options"].items() >= {"tol": None, "rtol": 0.05, "check_every": 2}.items()
    assert found["cells"] == len(meshio.read(folder / "solution.vtu").cells[0])
    assert [term["a"] for term in found["terms"]] == list(result.scheme.a)

    rows = list(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert len(rows) == len(result.history) == found["iterations"]
    assert rows[1]["error_estimate"] == ""
    for row, record in zip(rows, result.history, strict=True):
        assert all((float(v) if v else None) == getattr(record, key) for key, v in row.items())


def test_summary_of_an_unfinished_loop_is_strict_json(tmp_path):
    iterations = problem().iterate(rtol=1e-4, check_every=5, scheme=dmm.sinc(0.6, 1.0))
    next(iterations)
    inputs = {"mesh": Path("a.msh"), "values": np.array([1.0, np.inf]), "n": np.int32(3)}
    result = next(iterations)
    write_result(result, tmp_path, inputs=inputs)
    found = summary(tmp_path)
    assert (found["converged"], found["stop_reason"]) == (False, "the caller stopped the loop")
    assert found["tolerance"] == result.tolerance > 0
    assert found["options"]["scheme"] == "given"
    assert found["inputs"] == {"mesh": "a.msh", "values": [1.0, None], "n": 3}


def test_zero_source(tmp_path):
    write_result(problem(f=0.0).solve(), tmp_path)
    assert summary(tmp_path)["error_estimate"] == 0
    assert not meshio.read(tmp_path / "solution.vtu").point_data["u"].any()


@pytest.mark.parametrize("name", FILES)
def test_any_earlier_file_is_kept(tmp_path, result, name):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(FileExistsError, match=f"{name}.*overwrite=True"):
        write_result(result, tmp_path)
    assert contents(tmp_path) == {name: b"earlier"}


def test_overwriting_keeps_other_files_and_the_targets_of_links(tmp_path, result):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "history.csv").symlink_to("notes.txt")
    (tmp_path / "summary.json").write_text("earlier")
    result.write(tmp_path, overwrite=True)
    assert sorted(contents(tmp_path)) == sorted([*FILES, "notes.txt"])
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert summary(tmp_path)["converged"]


def test_check_names_the_cause_and_leaves_nothing(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "taken" / "summary.png").mkdir(parents=True)
    before = contents(tmp_path)
    check_output(tmp_path / "a" / "b")
    for name, cause in [
        ("file", "file is not a folder"),
        ("file/below", "file is not a folder"),
        ("taken", "summary.png is a folder"),
        ("a/" + "n" * 300, "too long"),
    ]:
        with pytest.raises(OSError, match=f"Cannot write to .*{cause}"):
            check_output(tmp_path / name, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_failed_writing_changes_nothing(tmp_path, result, monkeypatch, error):
    def fail(path, *_):
        path.write_text("half")
        raise error

    stage(tmp_path / "earlier", "old")
    before = contents(tmp_path)
    monkeypatch.setattr(output, "write_vtu", fail)
    for folder in ("earlier", "new/nested"):
        with pytest.raises(type(error)):
            write_result(result, tmp_path / folder, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize("step", range(2 * len(FILES)))
def test_interrupted_exchange_is_undone_and_never_mixes_runs(tmp_path, monkeypatch, step, moved):
    stage(tmp_path, "old")
    before, move, calls = contents(tmp_path), os.replace, []

    def interrupted(source, target):
        calls.append(source)
        if moved or len(calls) != step + 1:
            move(source, target)
        held = {name: text for name, text in contents(tmp_path).items() if name in FILES}
        assert len(set(held.values())) <= 1
        assert ("summary.json" in held) == (len(held) == len(FILES))
        if len(calls) == step + 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        stage(tmp_path, "new")
    assert contents(tmp_path) == before


def test_a_run_that_finished_meanwhile_is_kept(tmp_path):
    with pytest.raises(FileExistsError):
        with staging.staged(tmp_path, FILES, overwrite=False) as scratch:
            for name in FILES:
                (scratch / name).write_text("slow")
            stage(tmp_path, "quick", overwrite=False)
    assert contents(tmp_path) == dict.fromkeys(FILES, b"quick")
