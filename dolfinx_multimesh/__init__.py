"""Adaptive multimesh solver for the spectral fractional Laplacian."""
