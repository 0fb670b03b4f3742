"""What a solve tells while it works, before an iteration has a record."""

from typing import Protocol


class Observer(Protocol):
    """It is told on every rank, and must not communicate."""

    def begin(self, iteration: int, degree: int, dofs: int, terms: int) -> None:
        """Hear that so many terms are to be solved, on a union mesh with `dofs` unknowns."""

    def advance(self, share: float) -> None:
        """Hear that this rank has solved this share of its terms."""

    def say(self, line: str) -> None:
        """Hear why the solve is slow."""
