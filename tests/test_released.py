"""What a release offered still works. `surface.py` wrote each folder in `released/`."""

import csv
import json
from pathlib import Path

import meshio
import numpy as np
import pytest
import surface

from dolfinx_multimesh.cli import main

RELEASES = sorted(Path(__file__).with_name("released").iterdir())
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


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


@pytest.mark.parametrize("name", surface.RUNS)
def test_a_script_gets_the_same_meshes(release, name):
    old, new = stored(release / "runs.json")[name], surface.run(name)
    assert new == old | {"estimate": pytest.approx(old["estimate"], rel=1e-4)}


def test_the_output_folder_holds_all_that_it_held(release, tmp_path):
    old, new = release / "output", tmp_path
    assert main([*surface.COMMAND, "--output", str(new), "--quiet"]) == 0
    assert {path.name for path in old.iterdir()} <= {path.name for path in new.iterdir()}

    def assert_holds(ours, theirs, where):
        if isinstance(theirs, dict):
            for key in theirs.keys() - {"seconds", "package_version"}:
                assert_holds(ours[key], theirs[key], f"{where}.{key}")
        elif isinstance(theirs, list):
            for one, other in zip(ours, theirs, strict=True):
                assert_holds(one, other, where)
        else:
            assert ours == (pytest.approx(theirs, 1e-4) if type(theirs) is float else theirs), where

    def history(folder):
        rows = csv.DictReader((folder / "history.csv").read_text().splitlines())
        return [{key: x and float(x) for key, x in row.items()} for row in rows]

    assert_holds(stored(new / "summary.json"), stored(old / "summary.json"), "summary")
    assert_holds(history(new), history(old), "history")
    ours, theirs = (meshio.read(folder / "solution.vtu") for folder in (new, old))
    assert np.array_equal(ours.cells[0].data, theirs.cells[0].data)
    assert ours.points == pytest.approx(theirs.points)
    assert ours.point_data["u"] == pytest.approx(theirs.point_data["u"], abs=1e-7)
