"""One term of the scheme: its UFL form, its PETSc solver and its Bank-Weiser local problems."""
