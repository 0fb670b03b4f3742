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


def stored(name: str, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return the mesh of a file in this folder."""
    packed = Path(__file__).with_name(f"{name}.msh.gz").read_bytes()
    return _read(lambda path: path.write_bytes(gzip.decompress(packed)), comm)


def built(
    shape: Callable[[Any], Any], size: float, comm: MPI.Comm = MPI.COMM_WORLD, **options: float
) -> dolfinx.mesh.Mesh:
    """Return the mesh of what `shape` adds to Gmsh's OpenCASCADE model, with Gmsh's `options`."""
    import gmsh  # Only the benchmark needs it.

    def write(path: Path) -> None:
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

    return _read(write, comm)


def _read(write: Callable[[Path], Any], comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(Path(folder) / "solid.msh")
        if comm.rank == 0:
            write(path)
        return dmm.read_mesh(path, comm=comm).mesh


def _cut(occ: Any, body: int, tools: list[int]) -> None:
    occ.cut([(3, body)], [(3, tool) for tool in tools])


def drilled(occ: Any) -> None:
    """Add a block with a hole through it."""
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


SOLIDS = {
    "box": partial(stored, "box_optimised"),
    "box with slivers": partial(stored, "box_with_slivers"),
    "tube, one cell thick": partial(stored, "tube"),
    "drilled block": partial(built, drilled, 0.07),
    "tray with thin walls": partial(built, _tray, 0.15),
    "comb": partial(built, _comb, 0.16),
    "graded to a cavity": partial(built, _cavity, 0.2, MeshSizeFromCurvature=16),
    "bracket with slivers": partial(built, _bracket, 0.09, Optimize=0),
    "faceted cylinder": partial(built, lambda occ: occ.addCylinder(0, 0, 0, 0, 0, 2, 0.5), 0.13),
    "curved drilled block": partial(built, drilled, 0.2, ElementOrder=2),
}
