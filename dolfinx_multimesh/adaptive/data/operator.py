"""The operator L = -div(A grad) + c with its boundary conditions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dolfinx_multimesh.adaptive.data.features import reveal
from dolfinx_multimesh.adaptive.data.field import Field, where
from dolfinx_multimesh.adaptive.data.spectrum import eigenvalues_of, spectrum_lower_bound
from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.union import decode, encode
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.common import small
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints, digest

# Beside A / h², a smaller reaction leaves the constant mode with under four digits.
_LEAST_REACTION = 1e-11


@dataclass(frozen=True)
class Coefficients:
    """A and c at m points of each row's cell.

    Attributes:
        diffusion: A, of shape (rows, m, dim, dim). On a surface, its part in the tangent plane.
        reaction: c, of shape (rows, m).
        jacobians: If any cell is bent, the chart's J in the basis that A is given in.
    """

    diffusion: Floats
    reaction: Floats
    jacobians: Floats | None


class Operator:
    """The coefficients and the boundary, checked, with a lower bound of the spectrum.

    Attributes:
        diffusion: A.
        reaction: c.
        dirichlet: For each coarse facet, whether u = 0 on it.
        materials: A and c on each coarse cell, or None if they vary within one.
        least_diffusion: The smallest eigenvalue of A on each coarse cell.
        anisotropic: Whether its eigenvalues differ anywhere.
        lambda_min: A lower bound of the spectrum.
        likely_lambda: The same, or the straight mesh's if that is larger. It serves for planning,
            since distorted cells leave the first far too low.
        guaranteed: Whether that bound is proved, rather than sampled or given.
    """

    def __init__(
        self,
        coarse: CoarseMesh,
        diffusion: Field,
        reaction: Field,
        dirichlet: Flags,
        lambda_min: float | None,
        known: dict[bytes, tuple[float, float]] | None = None,
    ) -> None:
        """`known` holds bounds of the spectrum, by a digest of the samples that they rest on."""
        forest, self._given_bound = coarse.plant(), lambda_min
        self.diffusion, self.reaction, self.dirichlet = diffusion, reaction, dirichlet
        constant = diffusion.degree == 0 and reaction.degree == 0
        chart = forest.chart
        if chart and chart.bent.any() and coarse.is_surface and diffusion.on_roots(forest).ndim > 1:
            constant = False  # The tangent plane turns within the cells.
        self._constant = constant or (diffusion.degree == 0 and not coarse.is_surface)
        cut, self._flagged = self._reveal(forest, None)
        self._first_cut = encode(forest, cut)

        nodes = reference.quadrature(forest.dim, 0 if constant else 6)[0]
        if not constant:
            nodes = np.vstack([nodes, reference.guard_points(forest.dim)])
        # Round-off in c: that of a polynomial on its coarse cell, and that of a difference.
        size = np.abs(reaction.sample(forest, forest.roots, nodes)).max(axis=1)
        self._noise = 1e-10 * size + 1e-15 * size.max()
        found = self.sample(forest, cut, nodes)
        self.materials = found if constant else None
        eigenvalues = eigenvalues_of(found.diffusion)
        least = eigenvalues[:, :, 0].min(axis=1)
        self.anisotropic = bool((eigenvalues[:, :, -1] > 1.01 * eigenvalues[:, :, 0]).any())
        self.least_diffusion: Floats = np.full(len(forest.roots), np.inf)
        np.minimum.at(self.least_diffusion, forest.tables.cell_root[cut], least)

        samples = digest(self._first_cut, found.diffusion, found.reaction)
        bound, straight = (known or {}).get(samples) or self._bounds(forest, cut, found, least)
        self._known = {samples: (bound, straight)}
        self.guaranteed = constant and lambda_min is None and (not chart or chart.stretch.proved)
        # Samples can miss the least value of a coefficient that varies, hence the margin.
        self.lambda_min: float = lambda_min or (bound if constant else bound / 2)
        self.likely_lambda: float = lambda_min or self.lambda_min * max(straight / bound, 1)

    def updated(self, coarse: CoarseMesh, diffusion: Field, reaction: Field) -> "Operator":
        """Return the operator with a new reading of A and c: itself, if they have not changed."""
        digests = diffusion.digest, reaction.digest
        if None not in digests and digests == (self.diffusion.digest, self.reaction.digest):
            return self
        return Operator(coarse, diffusion, reaction, self.dirichlet, self._given_bound, self._known)

    def first_cut(self, forest: Forest) -> Ints:
        """Return where all terms start: the roots, unless they hide a narrow feature of A or c."""
        if forest.layers is None:
            return decode(forest, self._first_cut).cut
        return self._reveal(forest, self._flagged)[0]

    def _reveal(self, forest: Forest, earlier: Ints | None) -> tuple[Ints, Ints]:
        cut, flagged = forest.roots, forest.roots[:0]
        for field in (replace(self.diffusion, evaluate=self._log_entries), self.reaction):
            if field.degree is None:
                cut, more = reveal(field, forest, cut, earlier)
                flagged = np.union1d(flagged, more)
        return cut, flagged

    def _log_entries(self, x: Floats, roots: Ints) -> Floats:
        """Return A on a scale where an insulating wall stands out as much as a conducting one.

        For a matrix, that is the logarithm of each diagonal entry and the correlation of each pair.
        """
        values, tiny = self.diffusion.evaluate(x, roots), np.finfo(float).tiny
        if values.ndim == 2:
            return np.log(np.maximum(values, tiny))
        diagonal = np.maximum(np.einsum("cmii->cmi", values), tiny)
        (i, j), roots_of = np.triu_indices(values.shape[2], 1), np.sqrt(diagonal)
        correlations = values[:, :, i, j] / roots_of[:, :, i] / roots_of[:, :, j]
        return np.concatenate([np.log(diagonal), correlations], axis=2)

    def _bounds(
        self, forest: Forest, cut: Ints, found: Coefficients, least: Floats
    ) -> tuple[float, float]:
        """Return the true and the straight mesh's bound, from cellwise lower bounds of A and c."""
        diffusion, reaction = found.diffusion[:, 0], found.reaction.min(axis=1)
        tie, mean = least / forest.squared_diameters(cut), found.reaction.mean(axis=1)
        if not self._constant:
            diffusion = least[:, None, None] * np.eye(forest.dim)
        if self.reaction.degree != 0:
            # A reaction on part of a cell holds down the whole cell, as far as diffusion ties it.
            reaction = np.maximum(
                reaction, mean * tie / np.maximum(found.reaction.max(axis=1), tie) / 4
            )
        volumes = forest.volumes(cut)
        if not self.dirichlet.any() and 0 < mean @ volumes < _LEAST_REACTION * (tie @ volumes):
            raise ValueError(
                "the operator is singular to working precision: there is zero flux everywhere, "
                "and the reaction is lost in the round-off of the diffusion. Without the reaction, "
                "SpectralOperator finds the solution of mean zero."
            )
        bound = partial(spectrum_lower_bound, forest, cut, self.dirichlet, diffusion, reaction)
        true = bound(forest.chart)
        return true, bound() if forest.bent(forest.roots).any() else true

    def sample(self, forest: Forest, cells: Ints, local: Floats) -> Coefficients:
        """Return A and c at the (m, dim) reference points of `cells`, or refuse them."""
        diffusion = self.diffusion.sample(forest, cells, local)
        reaction = self.reaction.sample(forest, cells, local)

        def require(good: Flags, message: str, advice: str = "") -> None:
            if not good.all():
                raise ValueError(
                    f"{message}, but is not at {where(forest, cells, local)[~good][0]}{advice}"
                )

        if (least := reaction.min(initial=0)) < 0:
            require(
                reaction >= -self._noise[forest.origins(cells), None],
                "reaction must be zero or positive (not negative)",
                f". It reaches {least:.3g}. If an interpolant undershoots, use ufl.max_value(c, 0)",
            )
            reaction = np.maximum(reaction, 0)
        tangents, jacobians = _bases(forest, cells, local)
        if diffusion.ndim == 2:
            require(diffusion > 0, "diffusion must be positive definite")
            diffusion = diffusion[:, :, None, None] * np.eye(forest.dim)
        else:
            size = np.abs(diffusion).max(axis=(2, 3)) + np.finfo(float).tiny
            skew = np.abs(diffusion - diffusion.mT).max(axis=(2, 3))
            require(skew <= 1e-10 * size, "diffusion must be symmetric")
            diffusion = diffusion if tangents is None else tangents.mT @ diffusion @ tangents
            diffusion = (diffusion + diffusion.mT) / 2
            for order in range(1, forest.dim + 1):
                minor = small.determinants(diffusion[:, :, :order, :order] / size[..., None, None])
                require(minor > 0, "diffusion must be positive definite")
        return Coefficients(
            np.array(diffusion, order="C"), np.array(reaction, order="C"), jacobians
        )


def _bases(forest: Forest, cells: Ints, local: Floats) -> tuple[Floats | None, Floats | None]:
    """Return orthonormal (cells, m, 3, 2) tangents if it is a surface, and J in that basis."""
    if forest.chart is None:
        return None, None
    frames = forest.chart.frames
    if not forest.bent(cells).any():
        return frames[forest.origins(cells), None] if frames.shape[1] > forest.dim else None, None
    jacobians = points.jacobians(forest, cells, local)
    if frames.shape[1] == forest.dim:
        return None, jacobians
    first = jacobians[..., 0]
    tangents = np.stack([first, np.cross(np.cross(first, jacobians[..., 1]), first)], axis=-1)
    tangents /= np.linalg.norm(tangents, axis=2, keepdims=True)
    return tangents, tangents.mT @ jacobians
