# FEniCS's own build of DOLFINx, and what the package needs beside it. `make` installs this inside
# the checkout. docs/installation.md shows how to make an environment of your own from it.
name: multimesh
channels:
  - conda-forge
dependencies:
  - python>=3.12,<3.14
  - fenics-dolfinx=0.11
  - petsc=*=real_*
  - mpich
  - pip
  # The dependencies of pyproject.toml, so that pip adds no second HDF5 or BLAS.
  - numpy>=2
  - scipy
  - numba>=0.66,<0.69
  - llvmlite
  - threadpoolctl
  - meshio
  - h5py
  - matplotlib-base
