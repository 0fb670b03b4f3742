"""Files that the user brings or takes away."""

from .mesh_data import MeshData
from .read import read_mesh

__all__ = ["MeshData", "read_mesh"]
