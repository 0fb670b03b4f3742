"""The public field, and the checks of its arguments."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import exterior_facet_indices

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same, shared_errors, warn
from dolfinx_multimesh.spectral.fields import domain, formulas
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.fields.noise import WhiteNoise
from dolfinx_multimesh.spectral.loads import Source, as_source
from dolfinx_multimesh.spectral.operator import RTOLS, SpectralOperator

_BOUNDARIES = "robin", "neumann", "dirichlet"


class MaternField:
    """A Gaussian field of mean zero with Matérn's covariance, on the user's space.

    It solves (κ² - div A grad)^(ν/2 + d/4) u = τ W for white noise W. Here d is the mesh's own
    dimension, κ = sqrt(2ν) / length_scale, and τ gives the variance σ² far from the boundary. All
    methods are collective.

    Attributes:
        operator: The `SpectralOperator` of κ² - div A grad, with the field's boundary condition.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        nu: float,
        length_scale: float,
        sigma: float = 1.0,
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
        self._space, mesh, dim = V, V.mesh, V.mesh.topology.dim
        with shared_errors(mesh.comm):
            nu, sigma = checks.positive("nu", nu), checks.positive("sigma", sigma)
            length_scale = checks.positive("length_scale", length_scale)
            kappa = math.sqrt(2 * nu) / length_scale
            _check_space(V, checks.choice("boundary", boundary, _BOUNDARIES))
            A = _checked_anisotropy(anisotropy, mesh.geometry.dim)
            rtol = checks.within("rtol", rtol, 2 * RTOLS[0], RTOLS[1])
        require_same(mesh.comm, "the field's parameters", (nu, kappa, sigma, boundary, A.tolist()))

        tensor = None if anisotropy is None else fem.Constant(mesh, A)
        self.operator = SpectralOperator(
            _form(V, kappa, tensor, formulas.robin_coefficient(nu) * (boundary == "robin")),
            [_zero_boundary(V)] if boundary == "dirichlet" else [],
            rtol=rtol / 2,  # So that two partitions agree to rtol.
            petsc_options=petsc_options,
            petsc_options_prefix=petsc_options_prefix,
            form_compiler_options=form_compiler_options,
            jit_options=jit_options,
        )
        if len(self.operator.internals.pencil.null):
            raise ValueError("length_scale is so large that κ² is lost in round-off on this mesh")
        self._cells = Cells(mesh)
        self._noise = WhiteNoise(V, self._cells, A)
        self._power, self._unit = nu / 2 + dim / 4, kappa**2
        # τ, for the operator over κ², and less the root of det A that the noise holds.
        self._scale = sigma * formulas.amplitude(nu, dim) / kappa ** (dim / 2)
        self._density = _density(V, A, tensor)
        size = formulas.resolving_size(nu, dim, V.ufl_element().embedded_subdegree)
        stretch = np.linalg.cholesky(np.linalg.inv(A)) / length_scale
        coarse = domain.too_coarse(self._cells, stretch, size / math.sqrt(2 * nu))
        for message in filter(None, [coarse, domain.too_thin(self._cells, stretch)]):
            warn(mesh.comm, message, stacklevel=2)

    def sample(self, seed: int) -> fem.Function:
        """Return the field for a seed, an integer from 0 up. It is the same on any partition."""
        comm = self._space.mesh.comm
        with shared_errors(comm):
            seed = checks.count("seed", seed, least=0)
        require_same(comm, "the seeds", seed)
        return self._smoothed(self._scale * self._noise.load(seed), self._power)

    def covariance(self, point: Any) -> fem.Function:
        """Return y -> Cov(u(point), u(y)) of the discrete field, with no sampling."""
        mesh = self._space.mesh
        with shared_errors(mesh.comm):
            point = _checked_point(point, mesh.geometry.dim)
            self.operator.internals.pencil.require_unmoved("the point")
        require_same(mesh.comm, "the points", point.tolist())
        load = self._scale**2 * self._cells.point_load(self._space, point)
        if isinstance(self._density, float):
            return self._smoothed(self._density * load, 2 * self._power)
        half = self._density * self._smoothed(load, self._power)
        return self._smoothed(
            as_source(self.operator.internals.pencil, "u", half).load, self._power
        )

    def _smoothed(self, load: Floats, power: float) -> fem.Function:
        """Return (L / κ²)^-power of the function with this load."""
        discrete = self.operator.internals
        source = Source(discrete.pencil.free(load))
        values = discrete.run(lambda: discrete.power("u", source, -power, unit=self._unit))
        return discrete.pencil.assembler.function(values)


def _form(V: fem.FunctionSpace, kappa: float, A: fem.Constant | None, robin: float) -> ufl.Form:
    """Return the form of κ² - div A grad. Where A is the identity, ∂u/∂n + robin κ u = 0."""
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
    flux = ufl.grad(u) if A is None else A * ufl.grad(u)
    a = (ufl.dot(flux, ufl.grad(v)) + fem.Constant(V.mesh, kappa * kappa) * u * v) * ufl.dx
    if robin:
        # The map that makes the field isotropic scales the conormal derivative by this root.
        across = 1 if A is None else ufl.sqrt(ufl.dot(n, A * n))
        a += fem.Constant(V.mesh, robin * kappa) * across * u * v * ufl.ds
    return a


def _density(V: fem.FunctionSpace, A: Floats, tensor: fem.Constant | None) -> Any:
    """Return the noise's sqrt(det A). On a surface it varies, as only A's tangential part acts."""
    if tensor is None or V.mesh.topology.dim == len(A):
        return math.sqrt(np.linalg.det(A))
    J = ufl.Jacobian(V.mesh)
    return ufl.sqrt(ufl.det(J.T * tensor * J) / ufl.det(J.T * J))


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


def _checked_anisotropy(anisotropy: Any, dim: int) -> Floats:
    if anisotropy is None:
        return np.eye(dim)
    A = _finite("anisotropy", anisotropy)
    if A.shape != (dim, dim):
        raise ValueError(f"anisotropy must be a matrix of shape {(dim, dim)}, not {A.shape}")
    if np.abs(A - A.T).max() > 1e-12 * np.abs(A).max():
        raise ValueError("anisotropy must be symmetric")
    A = (A + A.T) / 2
    values = np.linalg.eigvalsh(A)
    if values[0] <= 1e-15 * values[-1]:
        raise ValueError(f"anisotropy must be positive definite, but has the eigenvalues {values}")
    return A


def _checked_point(point: Any, dim: int) -> Floats:
    x = np.atleast_1d(_finite("point", point))
    if x.shape not in ((dim,), (3,)):
        raise ValueError(f"point must have {dim} coordinates, but has the shape {x.shape}")
    if x[dim:].any():
        raise ValueError(f"the point {x.tolist()} is outside the mesh")
    return x[:dim]


def _finite(name: str, value: Any) -> Floats:
    if not np.isfinite(array := checks.real_array(name, value)).all():
        raise ValueError(f"{name} must be finite")
    return array
