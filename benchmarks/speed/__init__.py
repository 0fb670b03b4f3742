"""Time and memory to a given true error, beside other solvers, and how they scale."""
