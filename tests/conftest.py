# Some tests write HDF5 files. With the binary wheel, h5py imports only before PETSc does.
import h5py  # noqa: F401

import dolfinx_multimesh  # noqa: F401 (loads MPI before any test imports DOLFINx)
