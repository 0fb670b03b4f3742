"""The user's options for PETSc."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which apply on top of the built-in choice of solver."""

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    def __bool__(self) -> bool:
        return bool(self.values) or self.prefix is not None
