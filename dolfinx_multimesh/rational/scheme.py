"""The one type behind all rational approximations of λ^-s."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.rational.supremum import supremum


@dataclass(frozen=True, init=False, repr=False, eq=False)
class RationalScheme:
    """The approximation λ^-s ≈ Σ a_l / (c_l + b_l λ).

    A term keeps its value when its three coefficients are scaled together, and they may lie
    anywhere in the range of a double: divide them by ``max(b_l, c_l)`` before building a matrix.

    Attributes:
        s: The fractional power, in (0, 1].
        a: Weights of any sign, shape (terms,), read-only.
        b: Diffusion coefficients, >= 0, shape (terms,), read-only.
        c: Reaction coefficients, >= 0 and positive where b is 0, shape (terms,), read-only.
    """

    s: float
    a: Floats
    b: Floats
    c: Floats

    def __init__(self, s: float, a: ArrayLike, b: ArrayLike, c: ArrayLike) -> None:
        object.__setattr__(self, "s", checks.positive("s", s, 1.0))
        for name, values in (("a", a), ("b", b), ("c", c)):
            object.__setattr__(self, name, _coefficients(name, values))
        if not len(self.a) == len(self.b) == len(self.c):
            raise ValueError(
                "a, b and c must have equal lengths, "
                f"got {len(self.a)}, {len(self.b)} and {len(self.c)}"
            )
        for name, array in (("b", self.b), ("c", self.c)):
            if array.min() < 0:
                raise ValueError(f"{name} must not be negative, got {array.min()}")
        empty = np.flatnonzero((self.b == 0) & (self.c == 0))
        if empty.size:
            raise ValueError(f"b and c are both 0 in term {empty[0]}")

    def __len__(self) -> int:
        return len(self.a)

    def __repr__(self) -> str:
        return f"RationalScheme(s={self.s:g}, terms={len(self)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalScheme) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __reduce__(self) -> tuple[type, tuple[float, Floats, Floats, Floats]]:
        # Through the constructor, since unpickled arrays would be writable.
        return type(self), (self.s, self.a, self.b, self.c)

    def __call__(self, lam: ArrayLike) -> Any:
        """Evaluate the sum at positive λ, a number or an array of any shape."""
        values = checks.real_array("λ", lam)
        if not (values > 0).all():
            raise ValueError("λ must be positive")
        scale = np.maximum(self.b, self.c)
        with np.errstate(under="ignore", invalid="ignore"):
            growth = self.b / scale * values[..., None]
            # 0 * inf: the term's b is zero, or has just underflowed.
            growth = np.where(np.isnan(growth), np.where(self.b > 0, np.inf, 0.0), growth)
            return (self.a / scale / (self.c / scale + growth)).sum(axis=-1)

    def error(self, lambda_min: float) -> float:
        """Return the supremum of |λ^-s - r(λ)| over λ >= lambda_min, rounded up.

        It is measured on the stored coefficients. It exceeds the true supremum by less than 0.1%
        plus an allowance for round-off, of some 1e-14 of ``lambda_min**-s``. If ``lambda_min``
        bounds the spectrum from below, the scheme adds at most this times ‖f‖ to the L2 error.
        """
        lambda_min = checks.positive("lambda_min", lambda_min)
        if self.s == 1 and len(self) == 1 and self.c[0] == 0 and self.a[0] == self.b[0]:
            return 0.0
        return supremum(self.s, self.a, self.b, self.c, lambda_min)

    def _key(self) -> tuple[float, bytes, bytes, bytes]:
        return self.s, self.a.tobytes(), self.b.tobytes(), self.c.tobytes()


def _coefficients(name: str, values: ArrayLike) -> Floats:
    """Return a checked, read-only copy of one array of coefficients."""
    array = checks.real_array(name, values).copy()
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{name} must be one-dimensional and not empty, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite")
    array.flags.writeable = False
    return array
