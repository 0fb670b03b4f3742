"""Studies of accuracy and speed. They are not part of the installed package."""

import mpi4py.MPI  # noqa: F401 (the binary wheel of DOLFINx needs it first)
