"""Other ways to solve the fractional Laplacian, to compare times to a given true error with."""
