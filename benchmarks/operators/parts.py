"""Print the cost of the matrices, of varying fields or of kriging, as ratios within one process."""

# GSTools imports h5py, which with the binary wheel imports only before PETSc does.
import gstools
from mpi4py import MPI

# isort: split
import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import ufl

import dolfinx_multimesh as dmm
from benchmarks.operators.job import LENGTH_SCALE, median, peak, timed, unit_box
from benchmarks.store import table

SIDE, REPEATS, OBSERVATIONS, NOISE = 500, 3, 1000, 0.1
# GSTools takes the same time for each node, and minutes for all. So it gets only this many.
PEER_NODES = 10_000


def matrices(side: int) -> str:
    """Time a product with a random vector, beside a further `solve(1.0, 0.5)`."""
    V, bc = unit_box(2, side)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    L, rows = dmm.SpectralOperator(a, [bc]), []
    L.solve(1.0, 0.5)

    def add(label: str, *pair: Any) -> None:
        ratios = []
        for matrix in pair:
            x, y = matrix.createVecs()
            x.array[:] = np.random.default_rng(0).standard_normal(len(x.array))
            # The two alternate, so that a change of the machine's speed hits both.
            tasks = partial(matrix.mult, x, y), partial(L.solve, 1.0, 0.5)
            times = np.array([[timed(task)[0] for task in tasks] for _ in range(REPEATS)])
            ratios.append(f"{np.median(times[:, 0] / times[:, 1]):.1f}")
        rows.append([label, *ratios])

    for label, g in [
        ("λ^-1/2", lambda lam: lam**-0.5),
        ("1000 λ^-1/2 + λ^1/2", lambda lam: 1000 * lam**-0.5 + lam**0.5),
    ]:
        add(f"`g = {label}`", L.matrix(g), L.inverse_matrix(g))
    for nu in 0.5, 1, 2:
        field = dmm.MaternField(V, nu, LENGTH_SCALE)
        add(f"Field, ν = {nu}", field.covariance_matrix(), field.precision_matrix())
    return table(["Case", "Matrix or covariance", "Inverse or precision"], rows)


def varying(side: int) -> str:
    """Time a field whose length varies by a factor 4, and σ by 2, beside a constant one."""

    def turning(x: np.ndarray) -> np.ndarray:
        along = np.array([np.cos(np.pi * x[1]), np.sin(np.pi * x[1])])
        return np.eye(2)[..., None] + along * along[:, None]

    V, rows = unit_box(2, side)[0], []
    scalars = {
        "length_scale": lambda x: LENGTH_SCALE * 4 ** (x[0] - 0.5),
        "sigma": lambda x: 1 + x[1],
    }

    def times(nu: float, parameters: dict[str, Any]) -> tuple[float, float]:
        """These are the processor's seconds, which other work on the machine changes least."""
        stamps, field = [time.process_time()], dmm.MaternField(V, nu, **parameters)
        for seed in range(3):
            field.sample(seed)
            stamps.append(time.process_time())
        first, *further = np.diff(stamps)
        return first, min(further)

    constant, tilted = {"length_scale": LENGTH_SCALE}, turning(np.full((2, 1), 0.75))[..., 0]
    cases = constant, scalars, constant | {"anisotropy": tilted}, scalars | {"anisotropy": turning}
    for nu in 0.5, 1, 2:
        best = np.min([[times(nu, case) for case in cases] for _ in range(2)], axis=0)
        ratios = best[[1, 3, 3]] / best[[0, 2, 0]]
        rows.append([nu, *(f"{first:.2f}, {further:.2f}" for first, further in ratios)])
    header = ["Isotropic", "Anisotropic", "Anisotropic, over constant and isotropic"]
    return table(["ν", *header], rows)


def kriging(side: int) -> str:
    """Time the mean for noisy observations of a sample, and GSTools's at some of the nodes."""
    V, random, rows = unit_box(2, side)[0], np.random.default_rng(0), []
    x = V.tabulate_dof_coordinates()[:, :2]
    points, some = random.random((OBSERVATIONS, 2)), random.permutation(len(x))[:PEER_NODES]
    inner = np.abs(x[some] - 0.5).max(axis=1) < 0.5 - 2 * LENGTH_SCALE
    for nu in 0.5, 1, 2:
        field = dmm.MaternField(V, nu, LENGTH_SCALE)
        nearest = [np.linalg.norm(x - point, axis=1).argmin() for point in points]
        values = field.sample(0).x.array[nearest] + NOISE * random.standard_normal(OBSERVATIONS)
        sample = median(partial(field.sample, 1), REPEATS)
        ours, post = timed(partial(field.condition, points, values, NOISE, progress=False))

        # Its length is ours over the root of two. Its memory is bounded by the size of a chunk.
        model = gstools.Matern(dim=2, nu=nu, len_scale=LENGTH_SCALE / 2**0.5)
        setup, peer = timed(
            partial(gstools.krige.Simple, model, points.T, values, cond_err=NOISE**2)
        )
        theirs, mean = timed(partial(peer, x[some].T, return_var=False, chunk_size=2000))
        gap = np.linalg.norm((post.mean.x.array[some] - mean)[inner]) / np.linalg.norm(mean[inner])
        theirs *= len(x) / len(some)
        costs = f"{ours:.0f} ({ours / sample:.0f})", f"{peak() / 1e9:.2f}", f"{setup + theirs:.0f}"
        rows.append([nu, *costs, f"{gap:.1e}"])
        del field, post
    return table(
        ["ν", "Mean, s (samples)", "Peak GB", "GSTools, s, scaled to all nodes", "Difference"], rows
    )


if __name__ == "__main__":
    assert MPI.COMM_WORLD.size == 1, "the parts are timed on one rank"
    part = {task.__name__: task for task in (matrices, varying, kriging)}[sys.argv[1]]
    warnings.filterwarnings("ignore", "the mesh is too coarse")
    part(6)  # It loads the libraries and the compiled forms.
    print(part(SIDE), end="")
