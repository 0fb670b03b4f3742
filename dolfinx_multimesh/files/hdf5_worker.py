"""A script that copies one HDF5 array to standard output, in NumPy's format.

h5py brings its own HDF5 library, and fails on import once DOLFINx's PETSc has loaded another, so it
gets a process of its own. Arguments: the file, the array's name in it, and its expected size.
"""

import io
import sys
from pathlib import Path

import h5py
import numpy as np


def _main(source: str, key: str, size: str) -> None:
    name, buffer = Path(source).name, io.BytesIO()
    try:
        with h5py.File(source, "r") as file:
            dataset = file.get(key)
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
                sys.exit(f"{name} has no array of numbers {key}")
            if dataset.size != int(size):
                sys.exit(f"{key} in {name} has {dataset.size} values, not {size}")
            np.save(buffer, np.asarray(dataset))
    except OSError as error:
        sys.exit(f"{name} is cut off, damaged or in use: {' '.join(str(error).split())}")
    sys.stdout.buffer.write(buffer.getbuffer())


if __name__ == "__main__":
    _main(*sys.argv[1:])
