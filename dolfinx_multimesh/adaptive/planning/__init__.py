"""What is decided before a solve: the layers, and for `degree="auto"` the degree.

All of this only sets how fast a solve ends. Whether it has converged is for the estimate to say.
"""
