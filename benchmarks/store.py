"""Finished runs on disk, so that an interrupted study goes on where it stopped."""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

OUTPUT = Path(__file__).parent / "output"


def remembered(folder: Path, name: str, run: Callable[[], Any] | None) -> Any:
    """Return the stored outcome `name`. If there is none, `run` makes it, if it is given."""
    path = folder / (re.sub(r"[^\w.+-]+", "_", name).strip("_") + ".json")
    if not path.exists():
        if run is None:
            return None
        text = json.dumps(run())
        folder.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(text)
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def table(header: list[str], rows: list[list[Any]]) -> str:
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
