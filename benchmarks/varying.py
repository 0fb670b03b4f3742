"""Seeded problems whose coefficients vary inside the cells, each with an exact solution.

Let φ map the unit box onto itself and keep volumes, with the Jacobian J. If U solves the problem
with a constant D and the source F, then U∘φ solves the one with A = J⁻¹ D J⁻ᵀ and F∘φ, for every
s. The maps here are twists: rotations about a point, by an angle that fades with the distance.

Those leave det A and c constant. The kind "lens" varies both instead. For any A and any ψ > 0,
c = λ + div(A∇ψ) / ψ makes ψ an eigenfunction, so f = ψ gives u = λ^-s ψ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

import dolfinx_multimesh as dmm
from benchmarks.exact import BoxSolution, Mode, One
from benchmarks.meshes import box

KINDS = ("twist", "narrow twist", "two twists", "lens", "twist")


@dataclass(frozen=True)
class Bump:
    """The function `height * max(1 - |x - centre|² / radius², 0)^power`."""

    centre: np.ndarray
    radius: float
    height: float
    power: int

    @classmethod
    def drawn(cls, rng: np.random.Generator, dim: int, radius: float, height: float) -> "Bump":
        """Return one that lies within the unit box."""
        centre = rng.uniform(radius, 1 - radius, dim)
        return cls(centre, radius, height, int(rng.choice([3, 4, 6])))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the value, the (n, dim) gradient and the Laplacian at (n, dim) points."""
        z, m = (x - self.centre) / self.radius, self.power
        squares = (z**2).sum(axis=1)
        t = np.maximum(1 - squares, 0)
        slope = -2 * m * self.height * t ** (m - 1)
        laplacian = x.shape[1] * slope + 4 * m * (m - 1) * self.height * t ** (m - 2) * squares
        return self.height * t**m, slope[:, None] * z / self.radius, laplacian / self.radius**2


@dataclass(frozen=True)
class Twist:
    """The rotation about an `axis` through the centre of the bump that is its `angle`."""

    angle: Bump
    axis: Sequence[float] = (0.0, 0.0, 1.0)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return φ and the (n, dim, dim) J⁻¹ at (n, dim) points."""
        dim, z = x.shape[1], x - self.angle.centre
        angle, gradient, _ = self.angle(x)
        cross = np.cross(np.eye(3), self.axis)[:dim, :dim]
        sine, cosine = np.sin(angle)[:, None, None], np.cos(angle)[:, None, None]
        turn = np.eye(dim) + sine * cross + (1 - cosine) * (cross @ cross)
        unshear = np.eye(dim) - (z @ cross.T)[:, :, None] * gradient[:, None]
        return self.angle.centre + np.einsum("nij,nj->ni", turn, z), unshear @ turn.mT


class Twisted:
    """A solution on the unit box, with the diagonal D, pulled back through some twists."""

    def __init__(self, plain: BoxSolution, diagonal: np.ndarray, twists: Sequence[Twist]) -> None:
        self.norm, self._plain, self._diagonal, self._twists = plain.norm, plain, diagonal, twists

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at (3, n) points."""
        return self._plain(self._map(x)[0].T)

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source."""
        return self._plain.f(self._map(x)[0].T)

    def diffusion(self, x: np.ndarray) -> np.ndarray:
        """Return the (dim, dim, n) A."""
        inverse = self._map(x)[1]
        return np.moveaxis((inverse * self._diagonal) @ inverse.mT, 0, 2)

    def _map(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y, inverse = self._twists[0](x[: len(self._diagonal)].T)
        for twist in self._twists[1:]:
            y, step = twist(y)
            inverse = inverse @ step
        return y, inverse


class Lens:
    """A = exp(2g) and ψ = exp(-g) Π sin(πx_i), for a bump g.

    Then c = λ - A (dim π² + Δg + |∇g|²), and λ is taken just large enough to keep that positive.
    """

    def __init__(self, s: float, bump: Bump) -> None:
        self._bump, self._dim = bump, len(bump.centre)
        ray = bump.centre + np.outer(np.linspace(0, bump.radius, 2000), np.eye(self._dim)[0])
        self._eigenvalue = 1.01 * self._deficit(ray).max()
        self._factor = self._eigenvalue**-s
        grid = (np.indices([64] * self._dim).reshape(self._dim, -1) + 0.5) / 64
        self.norm = float(np.sqrt(np.mean(self(grid) ** 2)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at (3, n) points."""
        return self._factor * self.f(x)

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return ψ."""
        return np.sin(np.pi * x[: self._dim]).prod(axis=0) / np.sqrt(self.diffusion(x))

    def diffusion(self, x: np.ndarray) -> np.ndarray:
        """Return A."""
        return np.exp(2 * self._bump(x[: self._dim].T)[0])

    def reaction(self, x: np.ndarray) -> np.ndarray:
        """Return c."""
        return self._eigenvalue - self._deficit(x[: self._dim].T)

    def _deficit(self, x: np.ndarray) -> np.ndarray:
        g, gradient, laplacian = self._bump(x)
        return np.exp(2 * g) * (self._dim * np.pi**2 + laplacian + (gradient**2).sum(axis=1))


@dataclass(frozen=True)
class VaryingProblem:
    """One of the `KINDS`, with its sizes, its source and its mesh drawn from the seed."""

    dim: int
    degree: int | str
    s: float
    operator: str
    seed: int
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        dim, rng = self.dim, np.random.default_rng(self.seed)
        n = int(rng.integers(1, 7 if dim == 2 else 4))
        mesh = box(dim, n, str(rng.choice(["structured", "unstructured"])))
        if self.operator == "lens":
            lens = Lens(self.s, Bump.drawn(rng, dim, rng.uniform(0.15, 0.5), rng.uniform(-2, 2)))
            data = {"diffusion": lens.diffusion, "reaction": lens.reaction}
            return dmm.FractionalProblem(mesh, self.s, lens.f, degree=self.degree, **data), lens

        def twist(radii: tuple[float, float], strongest: float) -> Twist:
            axis = rng.normal(size=3) if dim == 3 else np.array([0.0, 0.0, 1.0])
            angle = strongest * rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 0)
            bump = Bump.drawn(rng, dim, rng.uniform(*radii), angle)
            return Twist(bump, axis / np.linalg.norm(axis))

        twists = {
            "twist": lambda: [twist((0.3, 0.5), 8)],
            "narrow twist": lambda: [twist((0.08, 0.25), 5)],
            "two twists": lambda: [twist((0.2, 0.5), 3), twist((0.2, 0.5), 3)],
        }[self.operator]()
        diagonal = np.exp(rng.integers(2) * rng.uniform(-1, 1, dim))
        profile, reaction = (One(), Mode(1), Mode(2))[rng.integers(3)], rng.choice([0.0, 0.0, 30.0])
        ends = [0] * dim, [1] * dim
        terms = [(1.0, [profile] * dim)]
        plain = BoxSolution(self.s, terms, *ends, diffusion=diagonal, reaction=reaction)
        exact = Twisted(plain, diagonal, twists)
        f, data = 1.0 if profile == One() else exact.f, {"diffusion": exact.diffusion}
        problem = dmm.FractionalProblem(
            mesh, self.s, f, degree=self.degree, reaction=float(reaction), **data
        )
        return problem, exact


def varying_problems() -> Iterator[VaryingProblem]:
    """Yield 162 problems in 2D and 54 in 3D. Kinds, degrees and powers take turns."""
    kinds, powers = cycle(KINDS), cycle((0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 1.0))
    for dim, highest, rounds in (2, 8, 18), (3, 5, 9):
        for seed, degree in enumerate([*range(1, highest + 1), "auto"] * rounds, 1000 * dim):
            yield VaryingProblem(dim, degree, next(powers), next(kinds), seed)
