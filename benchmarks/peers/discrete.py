"""The discrete fractional power on a uniform mesh, free of any rational scheme's error."""

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from benchmarks.peers.uniform import Source, sweep, uniform_system

# isort: split
# The import above starts MPI, which must come before DOLFINx.
from dolfinx import fem


def solve_discrete(
    s: float, f: Source, side: int, degree: int, *, dim: int = 2, density: float = 2.0
) -> fem.Function:
    """Return ``(M⁻¹K)^-s M⁻¹ load`` on the unit square or cube, to about six digits.

    A few reaction-diffusion solutions, with shifts spread over the spectrum, span a space that
    holds the answer. The power is taken in that space, by a dense eigendecomposition. The true
    error of the result is what `ex33`, which prints none, is credited with.

    Args:
        s: The power, in (0, 1].
        f: A number, or a callable on points of shape (3, n).
        side: Cells a side.
        degree: The Lagrange degree.
        dim: 2 or 3.
        density: Solves for each factor e of the spectrum. The error falls exponentially with it.
    """
    with uniform_system(f, side, degree, dim) as system:
        stiffness, mass = (
            csr_array(matrix.getValuesCSR()[::-1]) for matrix in (system.stiffness, system.mass)
        )
        # An estimate of the largest eigenvalue is enough to place the shifts.
        top = 4 * (stiffness.diagonal() / mass.diagonal()).max()
        count = int(density * np.log(top / system.lambda_min)) + 3
        b = np.geomspace(1 / top, 2 / system.lambda_min, count)
        basis = scipy.linalg.orth(np.array(list(sweep(system, b, np.full(count, 1e-10)))).T)
        values, vectors = scipy.linalg.eigh(basis.T @ (stiffness @ basis), basis.T @ (mass @ basis))
        u = fem.Function(system.space)
        u.x.array[:] = basis @ (vectors @ (values**-s * (system.load.array_r @ basis @ vectors)))
    return u
