"""Thin cells along the *wall*: the Dirichlet boundary, and interfaces across which f jumps.

`profile` models the error across a layer, `sides` finds where u has one, `wall` chooses among
those, and `sizing` places `cuts`. `subdivision` makes the mesh, and `wall_errors` tells how well it
did.
"""
