"""Build the manual in build/docs/html. Any warning is an error."""

import argparse
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from scripts.manual.reference import write_reference
from scripts.manual.sources import gather

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def main() -> int:
    """Gather the sources, run Sphinx, and return its exit status."""
    parser = argparse.ArgumentParser(prog="make docs", description=__doc__)
    parser.add_argument("--no-demos", action="store_true", help="show the demos without output")
    mode = "off" if parser.parse_args().no_demos else "cache"

    build = ROOT / "build" / "docs"
    source, html, trees = build / "source", build / "html", build / "doctrees"
    for folder in source, html, trees:  # Only the demos' output is kept between builds.
        if folder.exists():
            shutil.rmtree(folder)
    gather(ROOT, source)
    write_reference(source / "docs" / "reference.md")
    status = build_main(
        [
            *("--quiet", "--fail-on-warning", "--keep-going"),
            *("--conf-dir", str(HERE), "--doctree-dir", str(trees)),
            *("--define", f"nb_execution_mode={mode}"),
            *("--define", f"nb_execution_cache_path={build / 'demos'}"),
            *(str(source), str(html)),
        ]
    )
    if status == 0:
        print(f"The manual is at {(html / 'index.html').as_uri()}")
    return status


if __name__ == "__main__":
    sys.exit(main())
