"""Thin cells along the Dirichlet boundary, the *wall*.

`profile` models the error across a layer, `wall` measures the boundary, and `sizing` places `cuts`
from both. `subdivision` makes the mesh, and `wall_errors` tells after a solve how well it did.
"""
