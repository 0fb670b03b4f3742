"""One term of the scheme: its UFL form, its matrices and its PETSc solver."""
