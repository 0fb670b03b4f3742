"""Rational approximations of λ^-s, and their errors."""

from .scheme import RationalScheme
from .sizing import bura, sinc, size_scheme

__all__ = ["RationalScheme", "bura", "sinc", "size_scheme"]
