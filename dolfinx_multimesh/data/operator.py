"""The operator L = -div(A grad) + c with its boundary conditions."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.data.field import Field
from dolfinx_multimesh.data.spectrum import spectrum_lower_bound
from dolfinx_multimesh.forest import points, reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Flags, Floats, Ints


@dataclass(frozen=True)
class Coefficients:
    """A as a (rows, m, dim, dim) array and c as (rows, m), at m points of each row's cell."""

    diffusion: Floats
    reaction: Floats


class Operator:
    """The coefficients and the boundary, checked, with a lower bound of the spectrum.

    Attributes:
        dirichlet: For each coarse facet, whether u = 0 on it.
        materials: A and c on each coarse cell, or None if they vary within one.
        least_diffusion: The smallest eigenvalue of A on each coarse cell.
        lambda_min: A lower bound of the spectrum.
        guaranteed: Whether that bound is proved, rather than sampled or given.
    """

    def __init__(
        self,
        forest: Forest,
        diffusion: Field,
        reaction: Field,
        dirichlet: Flags,
        lambda_min: float | None,
    ) -> None:
        self._diffusion, self._reaction, self.dirichlet = diffusion, reaction, dirichlet
        dim, roots = forest.dim, forest.roots
        constant = diffusion.degree == 0 and reaction.degree == 0
        nodes = reference.quadrature(dim, 0 if constant else 6)[0]
        if not constant:
            nodes = np.vstack([nodes, reference.guard_points(dim)])
        found = self.sample(forest, roots, nodes)
        self.materials = found if constant else None
        self.least_diffusion: Floats = np.linalg.eigvalsh(found.diffusion)[:, :, 0].min(axis=1)

        lower_diffusion, lower_reaction = found.diffusion[:, 0], found.reaction.min(axis=1)
        if diffusion.degree != 0:
            lower_diffusion = self.least_diffusion[:, None, None] * np.eye(dim)
        if reaction.degree != 0:
            # A reaction on part of a cell holds down the whole cell, as far as diffusion ties it.
            mean, peak = found.reaction.mean(axis=1), found.reaction.max(axis=1)
            tie = self.least_diffusion / forest.squared_diameters(roots)
            shared = mean * np.minimum(1, tie / np.maximum(peak, tie)) / 4
            lower_reaction = np.maximum(lower_reaction, shared)
        cells = forest.tables.cell_vertices[roots]
        bound = spectrum_lower_bound(
            forest.tables.vertex_point[: cells.max() + 1],
            cells,
            dirichlet[forest.cell_facets[roots]],
            lower_diffusion,
            lower_reaction,
        )
        self.guaranteed = constant and lambda_min is None
        # Samples can miss the least value of a coefficient that varies, hence the margin.
        self.lambda_min: float = lambda_min or (bound if constant else bound / 2)

    def sample(self, forest: Forest, cells: Ints, local: Floats) -> Coefficients:
        """Return A and c at the (m, dim) reference points of `cells`, or refuse them."""
        diffusion = self._diffusion.sample(forest, cells, local)
        reaction = self._reaction.sample(forest, cells, local)

        def require(good: Flags, message: str) -> None:
            if not good.all():
                x = points.physical(forest, cells, local)[: forest.dim, ~good][:, 0]
                raise ValueError(f"{message}, but is not at {x}")

        require(reaction >= 0, "reaction must be zero or positive (not negative)")
        if diffusion.ndim == 2:
            require(diffusion > 0, "diffusion must be positive definite")
            diffusion = diffusion[:, :, None, None] * np.eye(forest.dim)
        else:
            size = np.abs(diffusion).max(axis=(2, 3))
            skew = np.abs(diffusion - diffusion.swapaxes(2, 3)).max(axis=(2, 3))
            require(skew <= 1e-10 * size, "diffusion must be symmetric")
            for order in range(1, forest.dim + 1):
                minor = np.linalg.det(diffusion[:, :, :order, :order])
                require(minor > 0, "diffusion must be positive definite")
        return Coefficients(np.array(diffusion, order="C"), np.array(reaction, order="C"))
