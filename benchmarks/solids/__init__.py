"""Solids as Gmsh meshes them. Three are stored, and the others are built from their parts."""

import gzip
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI

import dolfinx_multimesh as dmm


def _stored(name: str, path: Path) -> None:
    """Write the mesh of a file in this folder."""
    path.write_bytes(gzip.decompress(Path(__file__).with_name(f"{name}.msh.gz").read_bytes()))


def _built(shape: Callable[[Any], Any], size: float, path: Path, **options: float) -> None:
    """Write the mesh of what `shape` adds to Gmsh's OpenCASCADE model, with Gmsh's `options`."""
    import gmsh  # Only the benchmark needs it.

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for key, value in {"MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        shape(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def solid(name: str, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return one of the `SOLIDS`. Collective."""
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(Path(folder) / "solid.msh")
        if comm.rank == 0:
            SOLIDS[name](path)
        return dmm.read_mesh(path, comm=comm).mesh


def _cut(occ: Any, body: int, tools: list[int]) -> None:
    occ.cut([(3, body)], [(3, tool) for tool in tools])


def _drilled(occ: Any) -> None:
    _cut(occ, occ.addBox(0, 0, 0, 2, 1, 0.6), [occ.addCylinder(0.6, 0.5, 0, 0, 0, 0.6, 0.25)])


def _tray(occ: Any) -> None:
    _cut(occ, occ.addBox(0, 0, 0, 1.5, 1, 0.5), [occ.addBox(0.05, 0.05, 0.05, 1.4, 0.9, 0.5)])


def _comb(occ: Any) -> None:
    slots = [occ.addBox(0.2 + 0.4 * k, 0, 0.3, 0.2, 1, 1) for k in range(5)]
    _cut(occ, occ.addBox(0, 0, 0, 2.2, 1, 0.9), slots)


def _cavity(occ: Any) -> None:
    _cut(occ, occ.addBox(0, 0, 0, 1, 1, 1), [occ.addSphere(0.35, 0.4, 0.5, 0.04)])


def _bracket(occ: Any) -> None:
    holes = [occ.addCylinder(x, 0.4, 0, 0, 0, 0.2, 0.12) for x in (0.6, 1.1)]
    _cut(occ, occ.addBox(0, 0, 0, 1.5, 0.8, 1), [occ.addBox(0.2, 0, 0.2, 2, 1, 1), *holes])


def _extruded(height: float, sheets: int, occ: Any, *, hexahedra: bool = False) -> None:
    """Add the drilled block's ground plan, drawn out to a `height` in so many `sheets` of cells."""
    plan = occ.cut(
        [(2, occ.addRectangle(0, 0, 0, 2, 1))], [(2, occ.addDisk(0.6, 0.5, 0, 0.25, 0.25))]
    )
    occ.extrude(plan[0], 0, 0, height, [sheets], recombine=hexahedra)


# Each writes a Gmsh file.
SOLIDS = {
    "box": partial(_stored, "box_optimised"),
    "box with slivers": partial(_stored, "box_with_slivers"),
    "tube, one cell thick": partial(_stored, "tube"),
    "drilled block": partial(_built, _drilled, 0.07),
    "tray with thin walls": partial(_built, _tray, 0.15),
    "comb": partial(_built, _comb, 0.16),
    "graded to a cavity": partial(_built, _cavity, 0.2, MeshSizeFromCurvature=16),
    "bracket with slivers": partial(_built, _bracket, 0.09, Optimize=0),
    "faceted cylinder": partial(_built, lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 2, 0.5), 0.13),
    "curved drilled block": partial(_built, _drilled, 0.2, ElementOrder=2),
    "drilled block of hexahedra": partial(
        _built, partial(_extruded, 0.6, 5, hexahedra=True), 0.13, RecombineAll=1
    ),
    "drilled plate of flat cells": partial(_built, partial(_extruded, 0.1, 4), 0.2),
}
