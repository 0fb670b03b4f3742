"""The user's UFL forms: their checks, and their assembly."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from dolfinx.mesh import MeshTags
from mpi4py import MPI
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.petsc import in_database, own


@dataclass(frozen=True)
class Assembler:
    """DOLFINx's assembly on one space, with the user's options for FFCx."""

    space: fem.FunctionSpace
    form_compiler_options: Mapping[str, Any]
    jit_options: Mapping[str, Any]

    @property
    def dx(self) -> ufl.Measure:
        """The measure of the whole mesh."""
        return ufl.dx(self.space.mesh)

    @property
    def mass(self) -> ufl.Form:
        """The L2 inner product."""
        return ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * self.dx

    def exact(self) -> "Assembler":
        """Return one without the user's quadrature, which could make the mass matrix singular."""
        options = self.form_compiler_options.items()
        kept = {key: value for key, value in options if not key.startswith("quadrature")}
        return Assembler(self.space, kept, self.jit_options)

    @contextmanager
    def compiled(self, name: str, form: ufl.Form) -> Iterator[fem.Form]:
        """Compile a form. Within the block, its coefficients' ghosts have their owners' values."""
        mesh = self.space.mesh
        with shared_errors(mesh.comm):
            _check_terminals(name, form, mesh)
        if mesh.comm.size > 1 and form.integrals_by_type("interior_facet"):
            _check_ghost_cells(name, form, mesh)
        compiled = fem.form(
            form,
            dtype=np.float64,
            form_compiler_options=dict(self.form_compiler_options),
            jit_options=dict(self.jit_options),
        )
        with fresh_ghosts(function.x for function in form.coefficients()):
            yield compiled

    def matrix(self, form: ufl.Form, stack: ExitStack, like: Any = None) -> Any:
        """Return a form's matrix, in the pattern of `like` if that is given, for `stack` to own."""
        # DOLFINx lets PETSc's database choose the type, even against its own argument `kind`.
        with self.compiled("a", form) as compiled, in_database({"mat_type": "aij"}):
            matrix = own(create_matrix(compiled) if like is None else like.duplicate(), stack)
            assemble_matrix(matrix, compiled)  # type: ignore[arg-type]
        matrix.assemble()
        return matrix

    def vector(self, name: str, form: ufl.Form) -> Floats:
        """Return the owned entries of a linear form."""
        with self.compiled(name, form) as compiled:
            return summed(fem.assemble_vector(compiled))

    def function(self, values: Floats) -> fem.Function:
        """Return a new `Function` with these owned values, and its ghosts up to date."""
        function = fem.Function(self.space, dtype=np.float64)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function


@contextmanager
def fresh_ghosts(vectors: Iterable[Any]) -> Iterator[None]:
    """Give the ghosts their owners' values for the block. Collective."""
    with ExitStack() as stack:
        for vector in vectors:
            ghosts = vector.array[_owned(vector) :]
            stack.callback(np.copyto, ghosts, ghosts.copy())
            vector.scatter_forward()
        yield


def summed(vector: la.Vector) -> Floats:
    """Add the ghosts to their owners, and return the owned entries. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: _owned(vector)]


def facet_sides(mesh: Any, shape: int = 0) -> tuple[Ints, Floats]:
    """Return the owned cells' facets of one shape, and how many cells of any rank each has."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_entities(dim - 1)
    links = topology.connectivity((dim, 0), (dim - 1, shape))
    facets = links.array[: links.offsets[topology.index_map(dim).size_local]]
    sides = la.vector(topology.index_maps(dim - 1)[shape])
    np.add.at(sides.array, facets, 1.0)
    summed(sides)
    sides.scatter_forward()
    return facets, np.asarray(sides.array, float)


def comm_of(a: Any) -> Any:
    """Return the communicator of a form's mesh. Without one, a rank cannot tell the others."""
    if not isinstance(a, ufl.Form):
        raise TypeError(
            "a must be a bilinear UFL form, such as inner(grad(u), grad(v)) * dx, and not "
            f"{type(a).__name__}"
        )
    meshes = [domain.ufl_cargo() for domain in a.ufl_domains() if domain.ufl_cargo()]
    return meshes[0].comm if meshes else MPI.COMM_SELF


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """Return the one space of a bilinear form."""
    test, trial = (argument.ufl_function_space() for argument in checked_arguments("a", a, 2))
    if not isinstance(test, fem.FunctionSpace) or test != trial:
        raise ValueError("a must have its trial and test functions in one DOLFINx space")
    if test.component():
        raise ValueError("a is a form on a part of another space: use V.sub(i).collapse()[0]")
    return test


def is_zero(form: ufl.Form) -> bool:
    """Tell whether UFL has found a form to be zero. Such a form can have lost its arguments."""
    return ufl.algorithms.expand_derivatives(form).empty()


def checked_arguments(name: str, form: ufl.Form, count: int) -> tuple[ufl.Argument, ...]:
    """Return a form's test and trial functions, if it is linear in just so many."""
    kind = f"{name} must be a {'bi' * (count - 1)}linear form"
    if is_zero(form):
        raise ValueError(f"{kind}, but it is zero")
    arguments = form.arguments()
    if len(arguments) != count:
        raise ValueError(f"{kind}, but it has {len(arguments)} trial or test functions")
    try:
        check_form_arity(remove_complex_nodes(ufl.algorithms.expand_derivatives(form)), arguments)
    except ArityMismatch as error:
        raise ValueError(f"{kind}: {error}") from None
    return arguments


def _check_terminals(name: str, form: ufl.Form, mesh: Any) -> None:
    for terminal in *form.coefficients(), *form.constants():
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise TypeError(f"{name} holds a UFL symbol without values: {terminal}")
        if terminal.dtype != np.float64:
            raise TypeError(f"{name} holds values of {np.dtype(terminal.dtype)}, not of float64")
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than the operator's")


def _check_ghost_cells(name: str, form: ufl.Form, mesh: Any) -> None:
    """Refuse facets whose owner lacks one of their cells: DOLFINx leaves them out of dS."""
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    seen = np.diff(topology.connectivity(dim - 1, dim).offsets)
    lost = np.flatnonzero((seen < facet_sides(mesh)[1])[: topology.index_map(dim - 1).size_local])
    with shared_errors(mesh.comm):
        for integral in form.integrals_by_type("interior_facet"):
            tags, tag = integral.subdomain_data(), integral.subdomain_id()
            marked = isinstance(tags, MeshTags) and np.isin(tags.indices[tags.values == tag], lost)
            if len(lost) if tag == "everywhere" else np.any(marked):
                raise ValueError(
                    f"{name} has an integral dS, but the mesh has no ghost cells across some of "
                    "its facets, which would be left out. Create it with GhostMode.shared_facet, "
                    "or use one rank. A submesh of facets does not inherit such ghosts."
                )


def _owned(vector: Any) -> int:
    """Count a vector's owned entries. That of a condition is of C++, with other attributes."""
    size, ghosts = vector.index_map.size_local, vector.index_map.num_ghosts
    return size * len(vector.array) // max(size + ghosts, 1)
