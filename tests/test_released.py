"""What a release offered still works. `surface.py` wrote each folder in `released/`."""

import json
from pathlib import Path

import pytest
import surface
from dolfinx import geometry

import dolfinx_multimesh as dmm
from benchmarks.exact import l2_error
from benchmarks.problems import BoxProblem, CornerProblem
from dolfinx_multimesh.cli import main

RELEASES = sorted(Path(__file__).with_name("released").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def stored(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_names_signatures_and_defaults(release):
    today = surface.names()
    for name, old in stored(release / "names.json").items():
        assert name in today
        if old is None:
            continue
        new = today[name]
        assert [p for p in old if p not in new] == [], name
        by_position = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(by_position)] == by_position, name
        added = [p for p in new if p not in old and not p[1].startswith("VAR")]
        assert all(default != "required" for _, _, default in added), name


def test_flags(release):
    today = surface.flags()
    for flag, old in stored(release / "flags.json").items():
        assert set(old) <= set(today[flag]) if isinstance(old, list) else old == today[flag]


def test_the_papers_settings_give_the_same_meshes(release):
    old = stored(release / "runs.json")["paper"]
    assert surface.paper_run() == old | {"estimate": pytest.approx(old["estimate"], rel=1e-4)}


def test_the_output_folder_holds_all_that_it_held(release, tmp_path):
    old, new = release / "output", tmp_path
    assert main([*surface.COMMAND, "--output", str(new), "--quiet"]) == 0
    assert {path.name for path in old.iterdir()} <= {path.name for path in new.iterdir()}

    def assert_holds(ours, theirs, where):
        assert type(ours) is type(theirs), where
        if isinstance(theirs, dict):
            for key in theirs.keys() - {"package_version"}:
                assert_holds(ours[key], theirs[key], f"{where}.{key}")
        elif isinstance(theirs, list) and theirs:
            assert_holds(ours[0], theirs[0], where)
        elif isinstance(theirs, str | bool):
            assert ours == theirs, where

    summaries = [stored(folder / "summary.json") for folder in (new, old)]
    assert_holds(*summaries, "summary")
    for key in "format_version", "s", "degree", "dimension":
        assert summaries[0][key] == summaries[1][key]
    ours, theirs = ((x / "history.csv").read_text().split()[0].split(",") for x in (new, old))
    assert ours[: len(theirs)] == theirs

    # Both are within their estimates of one solution, and the stored one still opens.
    ours, theirs = (dmm.read_solution(folder) for folder in (new, old))
    assert l2_error(ours, values_of(theirs), scatter=0.02) <= sum(
        summary["error_estimate"] for summary in summaries
    )


def values_of(u):
    mesh = u.function_space.mesh
    tree = geometry.bb_tree(mesh, 2, padding=1e-12)

    def at(x):
        near = geometry.compute_collisions_points(tree, x.T)
        cells = geometry.compute_colliding_cells(mesh, near, x.T)
        return u.eval(x.T, cells.array[cells.offsets[:-1]])[:, 0]

    return at


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        (BoxProblem(2, 1, 0.5), {"rtol": 4e-3}),
        (BoxProblem(2, 2, 0.7, "unstructured", "jump", "half Dirichlet"), {}),
        (BoxProblem(2, 2, 0.8, "stretched"), {"rtol": 3e-3}),
        (BoxProblem(3, 2, 0.6), {"rtol": 0.02}),
        (BoxProblem(2, 2, 0.5), {"rtol": 3e-3, "strategy": "single"}),
        (BoxProblem(2, "auto", 0.25), {"rtol": 1e-5}),
        (CornerProblem(3, "L-shape"), {"rtol": 4e-3}),
    ],
)
def test_an_old_script_meets_its_tolerance(spec, options):
    """That is the promise. The cells may differ from release to release."""
    problem, exact = spec.build()
    result = problem.solve(**options)
    assert result.converged
    assert l2_error(result.u, exact, scatter=0.02) <= options.get("rtol", 1e-3) * exact.norm
