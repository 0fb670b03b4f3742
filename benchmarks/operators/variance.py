"""Print the variance of Matérn fields at the centre, a side and a corner of the unit square."""

from mpi4py import MPI

# isort: split
import numpy as np
from dolfinx import fem, mesh

import dolfinx_multimesh as dmm
from benchmarks.store import table

SIDE, LENGTH_SCALE = 100, 0.1


def main() -> None:
    """Print the table. `covariance` is exact, so nothing is sampled."""
    square = mesh.create_unit_square(MPI.COMM_SELF, SIDE, SIDE, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("Lagrange", 2))
    x, steps = V.tabulate_dof_coordinates(), np.arange(25) / (2 * SIDE)

    def variance(field: dmm.MaternField, point: list[float]) -> float:
        return field.covariance(point).x.array[np.linalg.norm(x[:, :2] - point, axis=1).argmin()]

    rows = []
    for nu in 0.5, 0.8, 1, 2, 3:
        robin, free = (
            dmm.MaternField(V, nu, LENGTH_SCALE, boundary=b) for b in ("robin", "neumann")
        )
        side, corner = (np.array([variance(robin, [t, y or t]) for t in steps]) for y in (0.5, 0))
        figures = variance(robin, [0.5, 0.5]), side[0], side.max(), corner[0], corner.max()
        figures += variance(free, [0, 0.5]), variance(free, [0, 0])
        rows.append([nu, *(f"{value:.2f}" for value in figures)])
    header = ["Centre", "Side", "Most near it", "Corner", "Most near it"]
    print(table(["ν", *header, "Side, zero flux", "Corner, zero flux"], rows), end="")


if __name__ == "__main__":
    main()
