"""The public field, and the checks of its arguments."""

import math
from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, digest
from dolfinx_multimesh.common.mpi import require_same, shared_errors, warn
from dolfinx_multimesh.spectral.fields import domain, formulas
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.fields.conditioned import ConditionedField
from dolfinx_multimesh.spectral.fields.law import Law
from dolfinx_multimesh.spectral.fields.levels import Restriction
from dolfinx_multimesh.spectral.fields.observations import Observations
from dolfinx_multimesh.spectral.fields.parameters import Parameters
from dolfinx_multimesh.spectral.fields.points import point_load
from dolfinx_multimesh.spectral.operator import RTOLS, SpectralOperator
from dolfinx_multimesh.spectral.shell import on_space

_BOUNDARIES = "robin", "neumann", "dirichlet"


class MaternField:
    """A Gaussian field of mean zero with Matérn's covariance, on the user's space.

    It is τ z, where (κ² - div A grad)^(ν/2 + d/4) z = W for white noise W. Here d is the mesh's own
    dimension, κ = sqrt(2ν) / length_scale, and τ gives the variance σ² far from the boundary. All
    methods are collective.

    `length_scale`, `sigma` and `anisotropy` may vary in space, as a `Function`, a UFL expression or
    a NumPy callable, which is interpolated. They are read once. The field has the local variance
    and correlation wherever its length and anisotropy change little within a length.

    Attributes:
        operator: The `SpectralOperator` of κ² - div A grad, with the field's boundary condition.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        nu: float,
        length_scale: Any,
        sigma: Any = 1.0,
        *,
        boundary: str = "robin",
        anisotropy: Any = None,
        rtol: float = 1e-4,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Set up the operator, and warn if the mesh is too coarse or the domain too thin.

        Args:
            V: A scalar, continuous space.
            nu: The smoothness, which is positive.
            length_scale: The length of the correlation, as in scikit-learn and MFEM.
            sigma: The standard deviation.
            boundary: "robin", which keeps the variance nearly even, "neumann" or "dirichlet".
            anisotropy: A, a symmetric positive definite matrix. Along an eigenvector, the length is
                `length_scale` times the root of the eigenvalue.
            rtol: The relative L2 error against the exact discrete field.
            petsc_options: Options for the KSPs.
            petsc_options_prefix: The prefix of those options in PETSc's database.
            form_compiler_options: Options for FFCx.
            jit_options: Options for compiling FFCx's code.
        """
        if not isinstance(V, fem.FunctionSpace):
            raise TypeError(f"V must be a DOLFINx function space, not {type(V).__name__}")
        self._comm = comm = V.mesh.comm
        with shared_errors(comm):
            nu = checks.positive("nu", nu)
            _check_space(V, checks.choice("boundary", boundary, _BOUNDARIES))
            rtol = checks.within("rtol", rtol, 2 * RTOLS[0], RTOLS[1])
            jit_options = checks.mapping("jit_options", jit_options)
        require_same(comm, "the field's parameters", (nu, boundary, repr(V.ufl_element())))
        cells = Cells(V.mesh)
        parameters = Parameters(V, cells, nu, (length_scale, sigma, anisotropy), jit_options)
        self.operator = SpectralOperator(
            parameters.form(formulas.robin_coefficient(nu) * (boundary == "robin")),
            [_zero_boundary(V)] if boundary == "dirichlet" else [],
            rtol=rtol / 2,
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        self._pencil = self.operator.internals.pencil
        if len(self._pencil.null):
            raise ValueError("length_scale is so large that κ² is lost in round-off on this mesh")
        self.internals = Law(self.operator, parameters, cells, rtol)
        self._restrictions: WeakKeyDictionary[Law, Restriction] = WeakKeyDictionary()
        size = formulas.resolving_size(nu, V.mesh.topology.dim, V.ufl_element().embedded_subdegree)
        coarse = domain.too_coarse(cells, parameters.cell_tensors, size / math.sqrt(2 * nu))
        for message in filter(None, [coarse, domain.too_thin(cells, parameters.cell_tensors)]):
            warn(comm, message, stacklevel=2)

    def noise(self, seed: int) -> Floats:
        """Return this rank's independent standard normal numbers, which `sample(seed)` uses.

        Args:
            seed: An integer from 0 up, the same on all ranks.

        Returns:
            A flat array, with a number for each quadrature point of this rank's own cells.
        """
        with shared_errors(self._comm):
            seed = checks.count("seed", seed, least=0)
        require_same(self._comm, "the seeds", ("noise", seed))
        return self.internals.noise.normals(seed)

    def sample(self, seed: int | Floats, *, noise_of: "MaternField | None" = None) -> fem.Function:
        """Return the field for a seed. It is the same on any partition.

        Args:
            seed: An integer from 0 up, the same on all ranks. Or an array like that of `noise`, in
                which the field is linear.
            noise_of: A field on a refinement of this mesh, or of a higher degree. Its white noise
                for `seed` then drives this field, whose law stays the same. That couples two levels
                for multilevel Monte Carlo. An array as `seed` is that of `noise_of.noise`.

        Raises:
            ValueError: If the two meshes are not nested.
        """
        with shared_errors(self._comm):
            if not isinstance(noise_of, MaternField | None):
                raise TypeError(f"noise_of must be a MaternField, not {type(noise_of).__name__}")
            law, source = self.internals, (noise_of or self).internals
            if isinstance(seed, np.ndarray | list):
                number, normals = None, _checked_noise(seed, source.noise.size)
            else:
                normals = source.noise.normals(number := checks.count("seed", seed, least=0))
        call = number, source.noise.name, source is law, source in self._restrictions
        require_same(self._comm, "the seeds, or the fields noise_of,", call)
        if source is not law and source not in self._restrictions:
            self._restrictions[source] = Restriction(law, source)
        load = self._restrictions.get(source, law.noise).load(normals)
        return self._pencil.assembler.function(law.sample(load))

    def covariance(self, point: Any) -> fem.Function:
        """Return y -> Cov(u(point), u(y)) of the discrete field, with no sampling.

        Args:
            point: The coordinates of a point in the mesh, the same on all ranks.
        """
        load = point_load(self._pencil, self.internals.locator, point, "field")
        return self._pencil.assembler.function(self.internals.covariance(load))

    def covariance_matrix(self) -> PETSc.Mat:
        """Return the covariance of the field's coefficients, symmetric and linear to `rtol`.

        Returns:
            A shell matrix, which has products but no entries. With `boundary="dirichlet"`, its rows
            and columns on the boundary are zero, as the field is.
        """
        require_same(self._comm, "the calls", "covariance_matrix")
        return on_space(self._pencil, self.internals.covariance, diagonal=0.0)

    def precision_matrix(self) -> PETSc.Mat:
        """Return the inverse of `covariance_matrix`, as for the prior of an inverse problem.

        Returns:
            A shell matrix, which has products but no entries. With `boundary="dirichlet"`, it is
            the inverse for the inner unknowns, and has the identity's rows on the boundary.
        """
        require_same(self._comm, "the calls", "precision_matrix")
        return on_space(self._pencil, self.internals.precision)

    def condition(
        self,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike = 0.0,
        *,
        progress: bool | None = None,
    ) -> ConditionedField:
        """Return the field given its values at some points, and compute its mean.

        All ranks give all observations. Rank 0 keeps a dense matrix with a row and a column for
        each of them.

        Args:
            points: A row of coordinates for each observation, anywhere in the mesh.
            values: The observed values. The field has the mean zero, so subtract any trend.
            noise: The standard deviation of their independent errors: one, or one for each.
            progress: Whether to show a progress bar. By default only a terminal or a notebook does.

        Raises:
            ValueError: For a point outside the mesh, a value that is not finite, or an observation
                with no noise that others already fix. It names the row, counted from 0.
            RuntimeError: If the observations are so nearly dependent that `rtol` is out of reach.
        """
        with shared_errors(self._comm):
            dim = self._pencil.assembler.space.mesh.geometry.dim
            observed = Observations.checked(points, values, noise, dim)
            self._pencil.require_unmoved("the points")
            progress = None if progress is None else bool(progress)
        given = digest(observed.points, observed.values, observed.noise)
        require_same(self._comm, "the points, values or noise", given)
        return ConditionedField(self.internals, observed, progress)


def _zero_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(V, dtype=np.float64), dofs)


def _check_space(V: fem.FunctionSpace, boundary: str) -> None:
    if V.value_shape:
        raise ValueError(f"V must be a scalar space, but its values have the shape {V.value_shape}")
    if V.component():
        raise ValueError("V is a part of another space: use V.collapse()[0]")
    if not V.ufl_element().sobolev_space <= ufl.H1:
        raise ValueError(
            "V must be a continuous space, such as Lagrange's, but it is discontinuous"
        )
    if V.mesh.basix_cell().name in ("prism", "pyramid") and boundary != "neumann":
        raise ValueError(
            f'on prisms and pyramids DOLFINx cannot impose boundary="{boundary}". Use "neumann", '
            "on a mesh that is two lengths larger all round, or use tetrahedra or hexahedra."
        )
    checks.double_precision(V.mesh.geometry.x.dtype, default_scalar_type)


def _checked_noise(noise: Any, size: int) -> Floats:
    normals = checks.real_array("the noise", noise)
    if normals.shape != (size,):
        raise ValueError(
            f"the noise must have the shape {(size,)} on this rank, as the field's `noise` has, "
            f"not {normals.shape}"
        )
    if not np.isfinite(normals).all():
        raise ValueError("the noise must be finite")
    return normals
