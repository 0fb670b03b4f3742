"""The public field given some observations."""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.display import Bar
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.spectral.fields.kriging import Kriging
from dolfinx_multimesh.spectral.fields.law import Law
from dolfinx_multimesh.spectral.fields.observations import Observations
from dolfinx_multimesh.spectral.fields.points import Points, point_load


class ConditionedField:
    """A `MaternField` given its values at some points. `MaternField.condition` creates it.

    Each function meets the field's `rtol` against exact kriging with the discrete field. All but
    `mean` is collective.

    Attributes:
        mean: The conditional mean, a `Function`. It is the estimate of simple kriging.
    """

    def __init__(self, law: Law, observed: Observations, progress: bool | None) -> None:
        self._law, self._observed, self._progress = law, observed, progress
        self._comm, space = law.pencil.comm, law.pencil.assembler.space
        points = Points(space, law.locator, observed.points, "row {} of points:")
        self._kriging = Kriging(law, points, observed.noise)
        self.mean = self._given(observed.values, law.covariance, progress)

    def sample(self, seed: int) -> fem.Function:
        """Return a conditional field. It costs about as much as the mean.

        Args:
            seed: An integer from 0 up, the same on all ranks. The result is the field's own sample
                for this seed, corrected by kriging.
        """
        with shared_errors(self._comm):
            seed = checks.count("seed", seed, least=0)
        require_same(self._comm, "the seeds", ("conditioned", seed))
        law, observed = self._law, self._observed
        prior = cache(partial(law.sample, law.noise.load(law.noise.normals(seed))))
        # The key makes these errors independent of the field's noise.
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[1]))
        values = observed.values - observed.noise * random.standard_normal(len(observed.noise))
        return self._given(values, lambda load, tol: prior(tol) + law.covariance(load, tol))

    def covariance(self, point: Any) -> fem.Function:
        """Return y -> Cov(u(point), u(y)) given the observations. It costs as much as the mean.

        Its value at the point is the kriging variance, which holds no noise of a new observation.

        Args:
            point: The coordinates of a point in the mesh, the same on all ranks.
        """
        law, zero = self._law, np.zeros_like(self._observed.values)
        source = point_load(law.pencil, law.locator, point, "conditioned")
        return self._given(zero, lambda load, tol: law.covariance(source + load, tol))

    @cached_property
    def log_likelihood(self) -> float:
        """The logarithm of the probability density of the observed values, noise included.

        The first reading is collective, so all ranks must make it. It takes a product with the
        covariance for each observation. Its error is about `rtol` times the number of observations,
        or times its own size if that is larger.
        """
        require_same(self._comm, "the calls", "log_likelihood")
        with Bar(self._comm, self._progress) as bar:
            return self._kriging.log_density(self._observed.values, bar)

    def _given(
        self,
        values: Floats,
        field: Callable[[Floats, float], Floats],
        progress: bool | None = False,
    ) -> fem.Function:
        with Bar(self._comm, progress) as bar:
            return self._law.pencil.assembler.function(
                self._kriging.conditioned(values, field, bar)
            )
