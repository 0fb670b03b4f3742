#!/usr/bin/env bash
# Usage: install.sh [EXTRAS]
#
# Installs the package into the active environment, beside its DOLFINx, and compiles its kernels.
set -euo pipefail

project=$(cd "$(dirname "$0")/.." && pwd)

# The image's DOLFINx and petsc4py were compiled against its NumPy, so pip must keep that one.
numpy=$(python3 -c 'import numpy; print(numpy.__version__)')
python3 -m pip install --no-cache-dir "$project${1:+[$1]}" "numpy==$numpy"

# Fail the build, not the first run, if a library does not load.
python3 -P -c 'from dolfinx_multimesh import FractionalProblem, read_mesh'
# h5py brings its own HDF5, which can clash with DOLFINx's. The package, too, loads it apart.
python3 -P -c 'import h5py, meshio'

# as-owner.sh starts each new cache from this one.
XDG_CACHE_HOME=$project/cache NUMBA_CACHE_DIR=$project/cache/numba \
    python3 -P "$project/docker/warm_up.py"

# COPY keeps the modes of the host's files, and the container runs as any user.
chmod -R a+rX "$project"
