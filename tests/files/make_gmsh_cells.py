"""Write meshes/gmsh_cells.zip: curved cells in each of Gmsh's formats, with Gmsh's own measures.

The files are stored since Gmsh needs OpenGL and X11 libraries, which a fresh machine lacks.
"""

import json
import tempfile
import zipfile
from pathlib import Path

import gmsh
import numpy as np

# For each mesh, its orders and their formats. A negative order is incomplete (serendipity).
ALL = "msh inp med vtk mesh"
CASES = {
    "triangle": {2: ALL, 3: "msh vtk mesh", 7: "msh"},
    "quadrilateral": {1: ALL, -2: ALL, 2: ALL, 5: "msh"},
    "tetrahedron": {2: ALL, 3: "msh vtk mesh", 6: "msh"},
    "hexahedron": {1: ALL, -2: ALL, 2: ALL, 4: "msh"},
    "prism": {1: "msh inp med vtk", -2: "msh inp med vtk", 2: "msh med vtk", 4: "msh"},
    "pyramid": {1: "msh inp med vtk", -2: "msh inp med", 2: "msh", 3: "msh"},
    "mixed": {1: ALL, -2: ALL, 2: ALL, 3: "msh"},
    "surface": {1: ALL, 2: ALL},
    "hybrid": {1: "msh inp med vtk", -2: "msh inp med", 2: "msh"},
}
model, geo = gmsh.model, gmsh.model.geo


def build(name):
    """Mesh two unit boxes, `near` and `far`, with the facets `left` at x = 0."""
    plane = name in ("triangle", "quadrilateral", "mixed", "surface")
    entity = [(0, geo.addPoint(0, 0, 0))]
    left = geo.extrude(entity, 0, 1, 0, [1])[1:2]
    quads = name in ("quadrilateral", "hexahedron", "pyramid", "hybrid")
    near = geo.extrude(left, 1, 0, 0, [1], recombine=quads)
    far = geo.extrude(
        near[:1], 1, 0, 0, [1], recombine=quads != (name in ("mixed", "surface", "hybrid"))
    )
    boxes = [near[1], far[1]]
    if not plane:
        out = geo.extrude(boxes, 0, 0, 1, [1], recombine=name != "tetrahedron")
        boxes = [entity for entity in out if entity[0] == 3]
    geo.synchronize()
    dim = boxes[0][0]
    model.mesh.generate(dim)
    # The pyramids of the first box meet a hexahedron.
    if name == "pyramid":
        as_pyramids(boxes[0][1])
    left = model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 2, dim - 1)
    for tag, (label, entities) in enumerate(
        {"near": boxes[:1], "far": boxes[1:], "left": left}.items(), 1
    ):
        model.addPhysicalGroup(entities[0][0], [number for _, number in entities], tag, label)
    return dim


def as_pyramids(tag):
    """Replace the hexahedron of a volume by six pyramids."""
    faces = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]
    corners, apex = model.mesh.getElementsByType(5, tag)[1], model.mesh.getMaxNodeTag() + 1
    centre = np.mean([model.mesh.getNode(node)[0] for node in corners], axis=0)
    model.mesh.removeElements(3, tag)
    model.mesh.addNodes(3, tag, [apex], centre)
    nodes = [node for face in faces for node in (*corners[face], apex)]
    model.mesh.addElementsByType(tag, 7, [], nodes)


def bend(name, dim):
    for tag in model.mesh.getNodes()[0]:
        x, y, z = model.mesh.getNode(tag)[0]
        moved = [x + 0.1 * np.sin(2 * y + z + x * y), y + 0.1 * np.cos(x + 2 * z + x * y), z]
        if dim == 3 or name == "surface":
            moved[2] += 0.1 * np.sin(x + 2 * y + x * z)
        model.mesh.setNode(tag, moved, [])


def measure(dim, group):
    total = 0.0
    for tag in model.getEntitiesForPhysicalGroup(dim, group):
        for code in model.mesh.getElementTypes(dim, tag):
            points, weights = model.mesh.getIntegrationPoints(code, "CompositeGauss24")
            determinants = model.mesh.getJacobians(code, points, tag)[1]
            total += (np.abs(determinants).reshape(-1, len(weights)) @ weights).sum()
    return total


def inner_points(dim, order):
    """Map the point (1, 2, 3) / 7 of each cell. A pyramid has its point on the base."""
    # Gmsh's families, with the axes on which their reference cells start at -1.
    centred = {"Quadrangle": [0, 1], "Hexahedron": [0, 1, 2], "Prism": [2], "Pyramid": [0, 1]}
    points = []
    for family in ("Triangle", "Tetrahedron", *centred):
        code = model.mesh.getElementType(family, abs(order), order < 0)
        if code not in model.mesh.getElementTypes(dim):
            continue
        at, axes = (
            np.array([1, 2, 3 * (dim == 3 and family != "Pyramid")]) / 7,
            centred.get(family, []),
        )
        at[axes] = 2 * at[axes] - 1
        points += model.mesh.getJacobians(code, at)[2].reshape(-1, 3).tolist()
    return points


def main(target):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    # Prisms above order 2 report a missing table of faces, which their maps do not need.
    gmsh.option.setNumber("General.AbortOnError", 0)
    expected = {}
    with (
        zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, orders in CASES.items():
            for order, formats in orders.items():
                gmsh.clear()
                gmsh.option.setNumber("Mesh.SecondOrderIncomplete", order < 0)
                dim = build(name)
                model.mesh.setOrder(abs(order))
                bend(name, dim)
                stem = f"{name}_{abs(order)}{'s' * (order < 0)}"
                expected[stem] = {
                    "measures": [measure(dim, 1), measure(dim, 2), measure(dim - 1, 3)],
                    "points": inner_points(dim, order),
                }
                # Medit's references are then the physical groups.
                gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
                for suffix in formats.split():
                    gmsh.write(str(path := Path(folder, f"{stem}.{suffix}")))
                    archive.write(path, path.name)
        archive.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    main(Path(__file__).with_name("meshes") / "gmsh_cells.zip")
