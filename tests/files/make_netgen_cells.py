"""Write meshes/netgen_cells.zip: Netgen's second-order cells, with NGSolve's own measures."""

import json
import tempfile
import zipfile
from pathlib import Path

import ngsolve
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

MESHES = {
    "triangle": lambda: MakeStructured2DMesh(quads=False, nx=1, ny=2),
    "quadrilateral": lambda: MakeStructured2DMesh(quads=True, nx=1, ny=2),
    "tetrahedron": lambda: MakeStructured3DMesh(hexes=False, nx=1),
    "hexahedron": lambda: MakeStructured3DMesh(hexes=True, nx=1, ny=2, nz=1),
}


def main(target):
    expected = {}
    with zipfile.ZipFile(target, "w", zipfile.ZIP_LZMA) as archive:
        for name, make in MESHES.items():
            mesh = make().ngmesh
            mesh.SecondOrder()
            x = mesh.Coordinates()
            x += 0.1 * np.sin(2 * np.roll(x, 1, axis=1) + x * np.roll(x, -1, axis=1))
            with tempfile.TemporaryDirectory() as folder:
                mesh.Save(str(path := Path(folder, f"{name}.vol")))
                archive.write(path, path.name)
                mesh = ngsolve.Mesh(str(path))
            rule = ngsolve.IntegrationRule([tuple(np.array([1, 2, 3][: mesh.dim]) / 7)], [1])
            place = ngsolve.CF((ngsolve.x, ngsolve.y, ngsolve.z))
            points = place(mesh.MapToAllElements(rule, ngsolve.VOL))
            expected[name] = {
                "measure": ngsolve.Integrate(1, mesh, order=12),
                "points": points.tolist(),
            }
        archive.writestr("expected.json", json.dumps(expected))


if __name__ == "__main__":
    main(Path(__file__).with_name("meshes") / "netgen_cells.zip")
