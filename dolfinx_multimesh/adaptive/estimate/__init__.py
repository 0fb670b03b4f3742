"""The error of one term, as a function on its mesh. The manual's page on the method has formulas.

An estimator is made for a mesh, and then maps a term's system and solution to an `Error`. There are
two: `hierarchical`, which is meant to cover the true error, and the paper's, `bank_weiser`.
"""
