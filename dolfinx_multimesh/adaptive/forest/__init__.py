"""The bisection forest that all meshes share: ancestry, refinement, union and transfer.

A mesh is a *cut* through the forest: an int32 array of forest cells, in depth-first order. That
order is the same on every rank, although the numbers of the cells are not.
"""
