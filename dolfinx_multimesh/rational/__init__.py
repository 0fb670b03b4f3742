"""Rational approximations of λ^-s, and their errors."""

from dolfinx_multimesh.rational.scheme import RationalScheme
from dolfinx_multimesh.rational.sizing import bura, sinc, size_scheme

__all__ = ["RationalScheme", "bura", "sinc", "size_scheme"]
