"""The sources of the site. CI builds the site itself, with `make docs`."""

import dolfinx_multimesh as dmm
from scripts.manual.docstrings import as_rest
from scripts.manual.reference import write_reference
from scripts.manual.sources import gather


def test_new_pages_and_demos_are_listed_with_no_edit(tmp_path):
    root, source = tmp_path / "checkout", tmp_path / "source"
    files = ["docs/a.md", "docs/z.md", "demos/demo_2_b.py", "demos/demo_10_a.py"]
    for name in [*files, "demos/demo_2_b.ipynb", "CITATION.cff"]:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("[limits](../README.md#limits)")
    (root / "README.md").write_text("| [Last](docs/z.md) | Comes first |\n")
    gather(root, source)
    lines = (source / "index.md").read_text().splitlines()
    listed = [line for line in lines if line.startswith(("docs/", "demos/"))]
    assert listed == ["docs/z", "docs/a", "demos/demo_2_b", "demos/demo_10_a"]
    assert not list(source.rglob("*.ipynb"))
    assert (source / "docs/a.md").read_text() == "[limits](../index.md#limits)"


def test_each_public_name_gets_a_page(tmp_path, monkeypatch):
    monkeypatch.setattr(dmm, "novel", as_rest, raising=False)
    monkeypatch.setattr(dmm, "__all__", [*dmm.__all__, "novel"])
    write_reference(tmp_path / "reference.md")
    for name in dmm.__all__:
        assert f":: dolfinx_multimesh.{name}" in (tmp_path / f"reference/{name}.rst").read_text()
        assert f"(reference/{name}.rst)" in (tmp_path / "reference.md").read_text()
    assert "--dirichlet" in (tmp_path / "reference/command.rst").read_text()


def test_plain_docstrings_become_rest():
    assert as_rest("|a| of `Function`s, ``|b|``") == r"\|a\| of `Function`\ s, ``|b|``"
