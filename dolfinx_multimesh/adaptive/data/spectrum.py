"""A guaranteed lower bound of the first eigenvalue of -div(A grad) + c.

The bound holds for the continuous operator on the meshed domain, on any conforming mesh of straight
simplices however coarse, provided that the given cellwise A and c lie below the true ones at every
point. Values sampled from coefficients that vary inside a cell give an estimate only. Round-off is
covered by margins, not by interval arithmetic. The smallest c is taken out first, and added back.

With u = 0 on the whole boundary, the eigenvalue is at least that of any box around the domain, and
that of the ball of equal volume (Faber-Krahn), times the smallest eigenvalue of A.

Otherwise, or if the coefficients vary too much for that to be useful, the bound comes from the
Crouzeix-Raviart interpolant Πu, which has the facet means v of u. On a cell K in d dimensions,
measure lengths in the metric A^-1, let h be the longest edge, and set

    a(u) = ∫ A grad u · grad u,    m² = Σ edge² / (d² (d + 1)² (d + 2)),    N² = |K| mean(v²).

1. a(u) = a(Πu) + a(u - Πu), and by the divergence theorem for (x - centroid)(u - Πu), the means of
   u and Πu differ by at most m sqrt(a(u - Πu) / |K|).
2. So N² <= 2 ‖u‖² + 2 m² a(u - Πu) + (d + 2) m² a(Πu). With c capped at 1 / ((d + 2) m²), the
   energy of u on K is at least (1 - c (d + 2) m² / 2) a(Πu) + c N² / 2.
3. a(Πu) is a sum of w (v_i - v_j)² over pairs of facets, with w < 0 at obtuse angles. It is at
   least the sum over the positive w, divided by 1 + Σ |w| edge² / (d² |K|) over the negative ones.
4. That leaves an M-matrix S and a diagonal mass M. Their first eigenvalue μ is at least
   min (Sx)_i / (Mx)_i for any x > 0 (Collatz-Wielandt), so no solver has to be trusted.
5. u differs from its cell mean by at most (h / π) sqrt(a(u)) in norm (Payne-Weinberger). Hence
   1 / λ <= max(h / π)² + (μ^-1/2 + max m)².

With a `Chart`, the box holds the cells' Bernstein coefficients and the ball has their true volume.
Neither holds on a surface. Steps 1 to 5 then work on the straight mesh, with the chart's lower
bounds of ρ J⁺ A J⁺ᵀ and ρ c. What they give, over the largest ρ, holds for the true cells.

The named inequalities are standard results.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from math import gamma

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.special import jn_zeros

from dolfinx_multimesh.adaptive.forest import numbering
from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.common.petsc import BUILT_IN, KSPError, LinearSolver, wrap

Solver = Callable[[Floats], Floats]

_MARGIN = 1.0 - 1e-9
_ROUND_OFF = 64 * np.finfo(np.float64).eps  # Of one row of Sx, relative to its diagonal term.
_MAX_CONTRAST = 16.0  # Up to this loss from varying coefficients, the closed form will do.
_MAX_DIRECT = {2: 50_000, 3: 5_000}  # Unknowns beyond which multigrid beats a factorisation.
_UNIT_BALL_EIGENVALUE = {2: float(jn_zeros(0, 1)[0]) ** 2, 3: np.pi**2}
_PAIRS = {d: np.triu_indices(d + 1, 1) for d in (2, 3)}


def spectrum_lower_bound(
    forest: Forest,
    cut: Ints,
    dirichlet: Flags,
    diffusion: Floats,
    reaction: Floats,
    chart: Chart | None = None,
) -> float:
    """Return a positive lower bound of the first eigenvalue, or refuse a singular operator.

    Args:
        forest: A forest on the user's mesh.
        cut: The cells.
        dirichlet: For each coarse facet, whether u = 0 on it. Other boundary facets have zero flux.
        diffusion: A symmetric positive definite lower bound of A on each cell, shape (C, d, d).
        reaction: A lower bound of c on each cell, at least 0, shape (C,).
        chart: The map to the true domain, or None for the straight mesh's bound.
    """
    eigenvalues = eigenvalues_of(diffusion)
    neighbours, volume = numbering.neighbours(forest, cut, dirichlet), forest.volumes(cut)
    shift, bound, dim = reaction.min(), 0.0, forest.dim
    x = chart.hull if chart else forest.coordinates(forest.roots)
    if x.shape[2] == dim and not (neighbours == numbering.ZERO_FLUX).any():
        whole = (chart.volumes if chart else volume).sum()
        laplace = _dirichlet_laplace_bound(x.reshape(-1, dim), whole)
        bound = eigenvalues.min() * laplace
        if eigenvalues.max() * laplace + reaction.mean() <= _MAX_CONTRAST * (bound + shift):
            return float(_MARGIN * (bound + shift))

    facets = np.unique(forest.cell_facets[cut], return_inverse=True)[1].astype(np.int32)
    fixed = np.zeros(facets.max() + 1, dtype=bool)
    fixed[facets[neighbours == numbering.DIRICHLET]] = True
    part = _parts(facets)
    held = np.bincount(part[facets[:, 0]], fixed[facets].any(axis=1) | (reaction > shift))
    if held.all():
        excess, densest = reaction - shift, 1.0
        if chart:
            stiffness, lightest = (x[forest.origins(cut)] for x in chart.stretch[:2])
            weakest = (eigenvalues[:, 0] * stiffness)[:, None, None] * np.eye(dim)
            diffusion = np.where(forest.bent(cut)[:, None, None], weakest, diffusion)
            excess, densest = excess * lightest, chart.stretch.densest.max()
        corners = np.pad(forest.sides(cut), [(0, 0), (1, 0), (0, 0)])
        found = _facet_bound(corners, volume, facets, fixed, part, diffusion, excess)
        bound = max(bound, found / densest)
        if bound + shift == 0:
            raise ValueError(
                "the operator is singular to working precision: give lambda_min if it is known"
            )
    elif shift == 0:
        closed = not (neighbours < 0).any()
        cause = "is a closed surface, with no boundary" if closed else "has no Dirichlet facet"
        raise ValueError(
            f"the operator is singular: a connected part of the mesh {cause}, and "
            "its reaction is 0 throughout. If the mesh is in one piece, SpectralOperator finds "
            "the solution of mean zero."
        )
    return float(_MARGIN * (bound + shift))


def eigenvalues_of(matrices: Floats) -> Floats:
    """Return the rising eigenvalues of symmetric matrices. Most often all cells have the same."""
    uniform = (matrices == matrices[0]).all()
    found = np.linalg.eigvalsh(matrices[:1] if uniform else matrices)
    return np.broadcast_to(found, matrices.shape[:-1])


def _dirichlet_laplace_bound(points: Floats, volume: float) -> float:
    """Bound the Dirichlet Laplacian by a ball, and by boxes along the given and principal axes."""
    d = points.shape[1]
    radius = (volume * gamma(d / 2 + 1)) ** (1 / d) / np.sqrt(np.pi)
    centred = np.ascontiguousarray((points - points[0]).T)
    axes = np.linalg.eigh(np.cov(centred))[1]
    boxes = (np.pi**2 * (np.ptp(x, axis=1) ** -2.0).sum() for x in (centred, axes.T @ centred))
    return float(max(_UNIT_BALL_EIGENVALUE[d] / radius**2, *boxes))


def _facet_bound(
    corners: Floats,
    volume: Floats,
    facets: Ints,
    fixed: Flags,
    part: Ints,
    diffusion: Floats,
    reaction: Floats,
) -> float:
    """Return the bound of steps 1 to 5, or 0 if round-off leaves none."""
    d = corners.shape[2]
    i, j = _PAIRS[d]
    # In these coordinates A is the identity.
    local = (corners - corners[:, :1]) @ np.linalg.inv(np.linalg.cholesky(diffusion)).mT
    edge2 = ((local[:, i] - local[:, j]) ** 2).sum(axis=2)
    m2 = edge2.sum(axis=1) / (d**2 * (d + 1) ** 2 * (d + 2))
    reaction = np.minimum(reaction, 1 / ((d + 2) * m2))

    gradient = np.linalg.inv(local[:, 1:]).mT
    gradient = np.concatenate([-gradient.sum(axis=1, keepdims=True), gradient], axis=1)
    coupling = -(gradient @ gradient.mT)[:, i, j]
    obtuse = 1 + (np.maximum(-coupling, 0.0) * edge2).sum(axis=1)
    kept = (1 - reaction * (d + 2) * m2 / 2) / obtuse
    weight = np.maximum(coupling, 0.0) * (d**2 * volume * kept)[:, None]

    size = len(fixed)
    links = sparse.csr_array(
        (weight.ravel(), (facets[:, i].ravel(), facets[:, j].ravel())), (size, size)
    )
    links = links + links.T
    mass = np.bincount(facets.ravel(), np.repeat(volume / (d + 1), d + 1))
    sink = np.bincount(facets.ravel(), np.repeat(reaction * volume / (2 * (d + 1)), d + 1))
    sink = sink + links @ fixed.astype(np.float64)

    free = np.flatnonzero(~fixed)
    mu = np.inf
    if free.size:
        mu = _network_bound(links[free][:, free], sink[free], mass[free], part[free], d)
    if mu == 0:
        return 0.0
    return float(1 / (edge2.max() / np.pi**2 + (mu**-0.5 + np.sqrt(m2.max())) ** 2))


def _network_bound(
    links: sparse.csr_array, sink: Floats, mass: Floats, part: Ints, d: int
) -> float:
    """Bound the first eigenvalue of the Laplacian of ``links`` plus ``sink``, against ``mass``."""
    degree = links.sum(axis=1)
    # A faint sink would drown in round-off. Raising it and the mass alike only lowers the bound.
    faint = 1e4 * _ROUND_OFF * np.bincount(part, degree)[part]
    boost = np.maximum(faint / np.bincount(part, sink)[part], 1.0)
    diagonal, mass = degree + boost * sink, boost * mass
    matrix = sparse.csr_array(sparse.diags_array(diagonal) - links)

    def certified(solve: Solver) -> float:
        best, x = 0.0, np.ones(len(mass))
        for _ in range(2):
            # Inverse iteration. In tiny cells the mass alone would vanish in the solver's residual.
            x = solve(x * (mass / (mass @ x) + 0.02 * diagonal / (diagonal @ x)))
            if not (np.isfinite(x).all() and x.min() > 0):
                break
            best = max(best, float(((matrix @ x - _ROUND_OFF * diagonal * x) / (mass * x)).min()))
        return best

    if len(mass) > _MAX_DIRECT[d]:
        with ExitStack() as stack:
            if (bound := certified(_multigrid(matrix, stack))) > 0:
                return bound
    try:
        factors = splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return 0.0
    return certified(factors.solve)


def _multigrid(matrix: sparse.csr_array, stack: ExitStack) -> Solver:
    """Return a solver, up to a factor, by CG and GAMG. The caller checks what it returns."""
    scaled = matrix.sorted_indices() / matrix.diagonal().max()
    operator = wrap(scaled.indptr, scaled.indices, scaled.data, scaled.shape[1], stack)
    solver = LinearSolver(operator, BUILT_IN, stack)
    solver.ksp.setTolerances(rtol=1e-8, max_it=500)
    # Aggregates must ignore weak links, or stretched cells stall the iteration. The bound depends
    # on the residual itself, which the preconditioned norm can hide.
    solver.configure(pc_type="gamg", pc_gamg_threshold=0.02, ksp_norm_type="unpreconditioned")

    def solve(load: Floats) -> Floats:
        with suppress(KSPError):
            solver.solve(load)
        return solver.iterate

    return solve


def _parts(facets: Ints) -> Ints:
    """Return the facet-connected part of the mesh that each facet lies in."""
    first, rest = np.repeat(facets[:, 0], facets.shape[1] - 1), facets[:, 1:].ravel()
    graph = sparse.coo_array((np.ones(len(rest)), (first, rest)), (facets.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1]
