"""What each grid of an XDMF file is: the mesh, tags on it, a step in time, or a further piece."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element

from dolfinx_multimesh.files.contents.raw import PARAVIEW_JOINS


@dataclass
class Grids:
    """The grids that have a topology.

    Attributes:
        mesh: The one with the nodes, or None if the file has only tags.
        tags: Those on the mesh's nodes.
        copies: The first steps of further time series that have nodes of their own.
        last_steps: The last steps of the time series that have nodes of their own.
    """

    mesh: Element | None = None
    tags: list[Element] = field(default_factory=list)
    copies: list[Element] = field(default_factory=list)
    last_steps: list[Element] = field(default_factory=list)


def find_grids(root: Element, notes: list[str]) -> Grids:
    """Sort the grids, and refuse a mesh in several pieces."""
    _resolve_references(root)
    plain: list[Element] = []
    series: list[list[Element]] = []
    for top in root.findall("Domain/Grid"):
        steps = [step for step in _steps(top) if step.find("Topology") is not None]
        if top.find(".//Grid") is None:
            plain += steps
        elif steps:
            series.append(steps)
    owners = {_nodes(grid): grid for grid in reversed(plain) if _nodes(grid) is not None}
    meshes = [grid for grid in plain if grid in owners.values()]
    if len(meshes) > 1:
        raise ValueError(
            f"it holds several meshes ({_names(meshes)}); save one in a file of its own"
        )
    meshes += [steps[0] for steps in series if _nodes(steps[0]) is not None]
    if not meshes and not plain:
        raise ValueError("it has no <Grid> with a <Topology> and a <Geometry>")
    rest = [grid for grid in plain + [steps[0] for steps in series] if grid not in meshes]
    last = [steps[-1] for steps in series if len(steps) > 1 and _nodes(steps[-1]) is not None]

    unread = root.findall(".//Set") + root.findall(".//Grid[@GridType='Subset']")
    unread += [a for a in root.iter("Attribute") if a.get("Center") in ("Face", "Edge")]
    if unread:
        notes.append(f"the sets {_names(unread)} were left out; give groups as grids of tags")
    return Grids(meshes[0] if meshes else None, rest, meshes[1:], last)


def _steps(grid: Element) -> list[Element]:
    """Return a plain grid itself, or the plain grid of each time in a collection."""
    members = grid.findall("Grid")
    if not members:
        return [grid]
    if len(members) > 1 and grid.get("CollectionType", "").lower() != "temporal":
        times = {time.get("Value") for time in grid.findall("Grid/Time")}
        # Without a type, a collection is of pieces, unless each member has its own time.
        if "CollectionType" in grid.attrib or len(times) < len(members):
            raise ValueError(f"its mesh is in several pieces ({_names(members)}); {PARAVIEW_JOINS}")
    return [step for member in members for step in _steps(member)]


def _nodes(grid: Element) -> Element | None:
    return grid.find("Geometry/DataItem")


def _names(elements: list[Element]) -> str:
    return ", ".join(element.get("Name", f"number {k}") for k, element in enumerate(elements, 1))


def _resolve_references(root: Element) -> None:
    """Put in the place of each `Reference` the element that it names, and refuse other files."""
    for parent in list(root.iter()):
        for place, child in enumerate(parent):
            if child.tag.endswith("}include") and child.get("href"):
                raise ValueError(
                    f"it includes {child.get('href')}; give that file, or {PARAVIEW_JOINS}"
                )
            if (path := child.get("Reference")) is None or child.tag == "Grid":
                continue
            path = ((child.text or "") if path == "XML" else path).strip()
            try:
                target = root.find("." + path.removeprefix("/Xdmf"))
            except (SyntaxError, KeyError, TypeError):
                target = None
            if target is not None and target.tag == child.tag:
                parent[place] = target
