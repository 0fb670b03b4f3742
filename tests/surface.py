"""Describe the public surface, and the paper's run, of the package that is imported.

For a new release, run `python tests/surface.py tests/released/COMMIT` with that commit checked out.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from pathlib import Path

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.cli import main

COMMAND = ["solve", "square", "--s", "0.5", "--degree", "2", "--source", "1 + x", "--rtol", "0.02"]


def describe(value):
    """A function's parameters as [name, kind, default], or None for an attribute."""
    if not inspect.isfunction(value):
        return None

    def default(x):
        plain = isinstance(x, str | int | float | tuple | None)
        return "required" if x is inspect.Parameter.empty else repr(x) if plain else "object"

    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters]


def members(kind, built_by_users):
    names = [field.name for field in dataclasses.fields(kind)] if is_record(kind) else []
    names += [name for base in kind.__mro__ if is_ours(base) for name in vars(base)]
    special = {"__call__", "__len__", "_repr_html_", *(["__init__"] if built_by_users else [])}
    public = [name for name in names if not name.startswith("_") or name in special]
    found = {name: describe(inspect.getattr_static(kind, name, None)) for name in public}
    return {name: x for name, x in found.items() if name != "internals"}


def is_record(kind):
    return dataclasses.is_dataclass(kind)


def is_ours(kind):
    return kind.__module__.startswith(dmm.__name__)


def names():
    """Map each public name, also of the objects that results hold, to its description."""
    result = dmm.FractionalProblem(box(2, 2), 0.5, 1).solve(1)
    values = {"cli.main": main, "Term": type(result.terms[0]), "Record": type(result.history[0])}
    for prefix, module in [("", dmm), ("cases.", dmm.cases), ("plot.", dmm.plot)]:
        values |= {prefix + name: getattr(module, name) for name in module.__all__}
    found = {}
    for name, value in values.items():
        found[name] = describe(value)
        if inspect.isclass(value):
            built = name not in ("Result", "MeshData", "Term", "Record")
            found |= {f"{name}.{key}": x for key, x in members(value, built).items()}
    return found


def flags():
    """Map each flag of the solve command to its choices, or to how many values it takes."""
    with contextlib.redirect_stdout(io.StringIO()) as text:
        main(["solve", "--help"])
    found = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)(?: (\{\S+\}|[A-Z]+))?", text.getvalue())
    return {flag: x[1:-1].split(",") if x.startswith("{") else int(bool(x)) for flag, x in found}


def paper_run():
    """The unknowns of each iteration and of each term with the paper's settings, and η̃."""
    result = dmm.cases.case_ii(0.5).solve(1.5e-3, **dmm.cases.paper_settings(0.5))
    return {
        "dofs": [record.dofs for record in result.history],
        "terms": [term.dofs for term in result.terms],
        "estimate": result.error_estimate,
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    main([*COMMAND, "--output", str(folder / "output"), "--quiet"])
    parts = {"names": names(), "flags": flags(), "runs": {"paper": paper_run()}}
    for part, entries in parts.items():
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        (folder / f"{part}.json").write_text("{\n" + lines + "\n}\n")
