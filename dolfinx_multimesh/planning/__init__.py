"""What is decided before a solve: the layers, and for `degree="auto"` the degree.

`profile` models the error across a layer, `wall` measures the user's Dirichlet boundary, `layers`
sizes and builds the layers from both, and `choice` compares the cost of the degrees. All of this
only sets how fast a solve ends. Whether it has converged is for the estimate alone to say.
"""
