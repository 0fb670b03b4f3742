"""Write meshes/netcdf4_hex27.e.gz: a file from VTK, copied to netCDF-4 by the package netCDF4."""

import gzip
import tempfile
from pathlib import Path

from netCDF4 import Dataset
from vtk_cells import one_cell, write_exodus

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_exodus(Path(folder, "a.e"), one_cell("TriQuadraticHexahedron"))
        with Dataset(Path(folder, "a.e")) as old, Dataset(Path(folder, "b.e"), "w") as new:
            new.setncatts(old.__dict__)
            for name, dimension in old.dimensions.items():
                new.createDimension(name, None if dimension.isunlimited() else len(dimension))
            for name, variable in old.variables.items():
                if not name.endswith("_records"):
                    copy = new.createVariable(name, variable.dtype, variable.dimensions, "zlib")
                    copy.setncatts(variable.__dict__)
                    copy[:] = variable[:]
        data = Path(folder, "b.e").read_bytes()
    target = Path(__file__).with_name("meshes") / "netcdf4_hex27.e.gz"
    target.write_bytes(gzip.compress(data, mtime=0))
