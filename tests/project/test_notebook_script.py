"""scripts/notebooks.py refreshes notebooks without losing a user's work."""

import nbformat
import pytest

from scripts.notebooks import convert


@pytest.fixture
def script(tmp_path):
    path = tmp_path / "demo_one.py"
    path.write_text("# %% [markdown]\n# # Title\n\n# %%\nx = 1\n")
    assert convert(path) == "written"
    return path


def read(script):
    return nbformat.read(script.with_suffix(".ipynb"), as_version=4)


def test_an_unedited_notebook_follows_its_script(script):
    assert [cell.source for cell in read(script).cells] == ["# Title", "x = 1"]
    script.write_text(script.read_text().replace("x = 1", "x = 2"))
    convert(script)
    assert read(script).cells[1].source == "x = 2"


def test_outputs_are_kept(script):
    notebook = read(script)
    notebook.cells[1].outputs = [nbformat.v4.new_output("stream", text="done")]
    nbformat.write(notebook, script.with_suffix(".ipynb"))
    convert(script)
    assert read(script) == notebook


def test_edits_are_kept_even_when_the_script_changes(script):
    notebook = read(script)
    notebook.cells[1].source = "x = 'mine'"
    nbformat.write(notebook, script.with_suffix(".ipynb"))
    script.write_text(script.read_text().replace("x = 1", "x = 2"))
    assert "your edits" in convert(script)
    assert read(script) == notebook


def test_a_damaged_notebook_is_kept(script):
    script.with_suffix(".ipynb").write_text('{"cells": [')
    assert "cannot be read" in convert(script)
    assert script.with_suffix(".ipynb").read_text() == '{"cells": ['
