import dolfinx_multimesh  # noqa: F401 (loads MPI before any test imports DOLFINx)
