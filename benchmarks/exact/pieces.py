"""Simplices that tile a mesh's cells, and are small near the narrow features of a source."""

from dataclasses import dataclass
from math import factorial

import numpy as np

# Beyond this many new pieces for one feature, sampling has to find it unaided.
_MOST = 100_000


@dataclass(frozen=True)
class Pieces:
    """Simplices, each inside one cell.

    Attributes:
        cells: The cell of each piece, shape (n,).
        corners: Coordinates of the corners, shape (n, d + 1, d).
        reference: The same corners in the reference cell, shape (n, d + 1, d).
    """

    cells: np.ndarray
    corners: np.ndarray
    reference: np.ndarray

    @classmethod
    def whole(cls, corners: np.ndarray) -> "Pieces":
        """Return one piece for each cell, from the cells' corners."""
        simplex = np.eye(*corners.shape[1:], k=-1)
        return cls(np.arange(len(corners)), corners, np.tile(simplex, (len(corners), 1, 1)))

    def volumes(self) -> np.ndarray:
        """Return the volume of each piece."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        return np.abs(np.linalg.det(edges)) / factorial(edges.shape[1])

    def resolving(self, lower: np.ndarray, upper: np.ndarray) -> "Pieces":
        """Bisect the pieces near a box until they are small beside it."""
        done, active, made = [], self, 0
        while made < _MOST:
            corners = np.ascontiguousarray(active.corners.transpose(1, 0, 2))
            low, high = corners.min(axis=0), corners.max(axis=0)
            extent = high - low
            near = ((low - extent / 4 < upper) & (high + extent / 4 > lower)).all(axis=1)
            split = near & (extent > (upper - lower) / 2).all(axis=1)
            split |= near & (extent > 4 * (upper - lower)).any(axis=1)
            if not split.any():
                break
            done.append(active.select(~split))
            active = active.select(split).bisected()
            made += split.sum()
        return _joined([*done, active]) if done else self

    def select(self, mask: np.ndarray) -> "Pieces":
        """Return the pieces that `mask` picks."""
        return Pieces(self.cells[mask], self.corners[mask], self.reference[mask])

    def bisected(self) -> "Pieces":
        """Return the halves of all pieces."""
        first, second = np.triu_indices(self.corners.shape[1], 1)
        lengths = np.linalg.norm(self.corners[:, first] - self.corners[:, second], axis=2)
        longest, rows = lengths.argmax(axis=1), np.arange(len(self.cells))
        a, b = first[longest], second[longest]

        def halved(points: np.ndarray, moved: np.ndarray) -> np.ndarray:
            half = points.copy()
            half[rows, moved] = (points[rows, a] + points[rows, b]) / 2
            return half

        return _joined(
            [Pieces(self.cells, halved(self.corners, i), halved(self.reference, i)) for i in (a, b)]
        )


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(
        np.concatenate([part.cells for part in parts]),
        np.concatenate([part.corners for part in parts]),
        np.concatenate([part.reference for part in parts]),
    )
