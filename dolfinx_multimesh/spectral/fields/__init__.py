"""Gaussian random fields: a negative power of an operator, applied to white noise."""
