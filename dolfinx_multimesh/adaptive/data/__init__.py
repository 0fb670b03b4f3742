"""The user's source and coefficients, as values on any cell of the forest."""
