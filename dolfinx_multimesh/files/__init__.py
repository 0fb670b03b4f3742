"""Reading the mesh files that users bring."""

from dolfinx_multimesh.files.mesh_data import MeshData
from dolfinx_multimesh.files.read import read_mesh

__all__ = ["MeshData", "read_mesh"]
