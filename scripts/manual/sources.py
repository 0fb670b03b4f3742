"""Copy the README, the pages and the demos into one folder, with a table of contents.

The originals stay plain Markdown, which also reads well in a repository's viewer. The copies keep
their relative places, so the same links work in both. The demos run among the copies.
"""

import re
import shutil
from pathlib import Path


def gather(root: Path, source: Path) -> None:
    """Make the folder `source` from the checkout `root`."""
    shutil.copytree(root / "docs", source / "docs")
    # A notebook from `make lab` would be a second source for its demo's page.
    unwanted = shutil.ignore_patterns("*.ipynb", ".*", "__pycache__")
    shutil.copytree(root / "demos", source / "demos", ignore=unwanted)
    for page in source.glob("docs/*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(text.replace("](../README.md", "](../index.md"), encoding="utf-8")
    shutil.copy(root / "CITATION.cff", source)

    readme = (root / "README.md").read_text(encoding="utf-8")
    pages = toctree(_pages(root, readme), ":caption: Manual")
    demos = toctree(_demos(root), ":caption: Demos", ":numbered: 1")
    (source / "index.md").write_text(readme + pages + demos, encoding="utf-8")


def toctree(entries: list[str], *options: str) -> str:
    """Return the directive that puts pages into the side bar."""
    return "\n".join(["", "```{toctree}", ":hidden:", *options, "", *entries, "```", ""])


def _pages(root: Path, readme: str) -> list[str]:
    """Return the pages in the order of the README's table, and then any that it lacks."""
    listed = re.findall(r"^\| \[[^\]]+\]\((docs/[^)#]+)\.md\)", readme, re.MULTILINE)
    present = sorted(f"docs/{page.stem}" for page in root.glob("docs/*.md"))
    return list(dict.fromkeys(listed + present))


def _demos(root: Path) -> list[str]:
    """Return the demos by number, so that 10 follows 9."""
    names = [f"demos/{demo.stem}" for demo in root.glob("demos/demo_*.py")]
    return sorted(names, key=lambda name: ([int(n) for n in re.findall(r"\d+", name)], name))
