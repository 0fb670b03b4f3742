"""The code in the README and the docs runs, and their links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(<?([^)\s>]+)|^\[[^\]]+\]: +(\S+)|\b(?:src|href)=\"([^\"]+)", re.MULTILINE)

# Reads (language, code) pairs. A command runs in the page's folder, so it sees the blocks' files.
RUNNER = """
import ast, subprocess, sys
page, namespace = sys.argv[1], {"__name__": "__main__"}
for language, code in ast.literal_eval(sys.stdin.read()):
    if language == "python":
        exec(compile(code, page, "exec"), namespace)
    else:
        define = 'dolfinx-multimesh() { "$0" -m dolfinx_multimesh "$@"; }; '
        subprocess.run(["bash", "-eo", "pipefail", "-c", define + code, sys.executable], check=True)
"""


def examples(text):
    """The (language, code) pairs of a page. Python is padded so that tracebacks give its lines."""
    found = []
    for match in FENCE.finditer(text):
        indent, language, body = match.groups()
        body = re.sub(rf"(?m)^{indent}", "", body)
        if language == "python":
            found.append((language, "\n" * text.count("\n", 0, match.start(3)) + body))
        elif language == "sh":
            lines = body.replace("\\\n", "").splitlines()
            found += [(language, line) for line in lines if line.startswith("dolfinx-multimesh")]
    return found


def run_page(page, folder):
    """Run a page in a process of its own, since examples change global state."""
    search = filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])
    return subprocess.run(
        [sys.executable, "-c", RUNNER, page],
        input=repr(examples(page.read_text(encoding="utf-8"))),
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "agg", "PYTHONPATH": os.pathsep.join(search)},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ +(.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.strip().lower()).replace(" ", "-") for title in headings}


def broken_links(page):
    broken = []
    for groups in LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = "".join(groups)
        if re.match(r"[a-z]+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            broken.append(link)
    return broken


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if examples(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    for name in "demos", "docs":
        (tmp_path / name).symlink_to(ROOT / name)
    run = run_page(page, tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_blocks_share_a_namespace_and_a_failure_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- item\n\n  ```python\n  1 / x\n  ```\n")
    stderr = run_page(page, tmp_path).stderr
    assert 'page.md", line 8' in stderr
    assert "ZeroDivisionError" in stderr


def test_only_the_packages_commands_run_and_their_status_counts(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```sh\ntouch ran\ndolfinx-multimesh \\\n  --help > help.txt # Note\n```\n")
    assert run_page(page, tmp_path).returncode == 0
    assert "solve" in (tmp_path / "help.txt").read_text()
    assert not (tmp_path / "ran").exists()
    page.write_text("```sh\ndolfinx-multimesh --no-such-flag\n```\n")
    assert run_page(page, tmp_path).returncode != 0


def test_missing_files_and_headings_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `Result` type\n[a](page.md#the-result-type) [b](#gone) ![c](gone.png) `f[0](x)`\n"
        '[d](https://example.org) <img src="lost.png">\n'
    )
    assert broken_links(page) == ["#gone", "gone.png", "lost.png"]
