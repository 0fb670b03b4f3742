"""Each demo runs as a notebook in a real kernel, and its numbers are checked inside that kernel."""

import inspect
import os
import shutil
import subprocess
import sys

import jupytext
import nbformat
import pytest
from notebooks import ROOT, images, run_notebook

DEMOS = sorted((ROOT / "demos").glob("demo_*.py"), key=lambda demo: int(demo.stem.split("_")[1]))

# A check's arguments are the demo's variables of the same names.


def check_1_first_solve(result, results, v, twice):
    from benchmarks.exact import BoxSolution, One, l2_error

    assert abs(result.evaluate([0, 0]) - 0.58069313) < 1e-4
    assert abs(v.x.array.max() - 0.58069313) < 1e-4 and v.x.array.min() == 0
    for s, run in [(0.5, result), (0.5, twice), *results.items()]:
        exact = BoxSolution(s, [(1.0, (One(), One()))], (-1, -1), (1, 1))
        assert l2_error(run.u, exact, scatter=0.02) <= run.tolerance


def check_2_lshape(result, chosen, quick):
    import numpy as np
    from dolfinx import fem
    from ufl import dx

    from benchmarks.exact import BoxSolution, One

    # The L-shape holds a rectangle and lies in a square, and u grows with the domain.
    points = np.random.default_rng(0).uniform([0.1, -0.9], [0.9, 0.9], (50, 2))
    x, values = np.vstack([points.T, np.zeros(50)]), result.evaluate(points)
    inner = BoxSolution(0.5, [(1.0, (One(), One()))], (0, -1), (1, 1))(x)
    outer = BoxSolution(0.5, [(1.0, (One(), One()))], (-1, -1), (1, 1))(x)
    assert np.all((inner - 5e-3 < values) & (values < outer + 5e-3))
    assert np.abs(values - result.evaluate(points[:, ::-1])).max() < 5e-3
    # The squared norm is the integral of Poisson's solution, which is 0.2140758 on this domain.
    for run in result, quick:
        norm = fem.assemble_scalar(fem.form(run.u**2 * dx)) ** 0.5
        assert abs(norm - 0.2140758**0.5) <= run.tolerance
    assert len(set(chosen)) == 3


def check_3_discontinuous_source(automatic, strategies, schemes, tol, runs):
    from benchmarks.exact import CaseTwoSolution, l2_error

    exact, (straight, curved) = CaseTwoSolution(0.5), runs.values()
    assert l2_error(curved.u, exact, scatter=0.02) <= 1e-6 and straight.converged
    assert 20 * curved.history[-1].dofs < straight.history[-1].dofs
    runs = strategies | schemes | {"auto": automatic}
    assert all(l2_error(run.u, exact, scatter=0.02) <= tol for run in runs.values())
    cost = {name: sum(record.solved_dofs for record in run.history) for name, run in runs.items()}
    assert cost["multimesh"] < min(cost["single"], cost["uniform"])
    assert len(schemes["bura"].scheme) < len(schemes["sinc"].scheme)


def check_4_cube(result, stored):
    from dolfinx import fem
    from ufl import dx

    assert abs(result.evaluate([0.5, 0.5, 0.5]) - 0.14150918) < 1e-3
    norm = fem.assemble_scalar(fem.form(stored**2 * dx)) ** 0.5
    assert abs(norm - 0.07030972) <= result.tolerance


def check_5_gmsh_materials(squared_norm, z, dx, integral, tag):
    import numpy as np

    assert abs(squared_norm / integral(z * dx) - 1) < 2e-3
    for name, inner, outer in ("lining", 0.5, 0.75), ("shell", 0.75, 1):
        area = 16 * np.sin(np.pi / 16) * (outer**2 - inner**2)
        assert abs(integral(1 * dx(tag[name])) - area) < 1e-12


def check_6_own_loop(runs, tol, centre):
    from benchmarks.exact import BoxSolution, One, l2_error

    exact = BoxSolution(0.7, [(1.0, (One(), One()))], (-1, -1), (1, 1))
    assert all(l2_error(u, exact, scatter=0.02) <= tol for u, _ in runs.values())
    assert abs(centre - 0.44748789) < 5e-3


def check_7_allen_cahn(states, energies):
    import numpy as np

    assert all(np.all(np.diff(history) < 0) for history in energies.values())
    # Far from an interface, u nears ±1 exponentially for s = 1, and else like the power -2s.
    bulk = [np.median(np.abs(history[-1].x.array)) for history in states.values()]
    assert 0.9 < bulk[0] < bulk[1] < bulk[2] and abs(bulk[2] - 1) < 0.01
    # For s = 1, a flat interface has the energy 2 sqrt(2) ε / 3 for each unit of its length.
    u = states[1.0][-1]
    corners = u.x.array[u.function_space.dofmap.list]
    crossed = np.count_nonzero(corners.min(axis=1) * corners.max(axis=1) < 0)
    # Averaged over its directions, a line crosses 2 (2 + sqrt(2)) / (π h) triangles.
    length = crossed / 80 * np.pi / (4 + 2 * 2**0.5)
    assert abs(energies[1.0][-1] / (length * 0.015 * 8**0.5 / 3) - 1) < 0.15


def check_8_random_fields(variances, flows, uniform, differences):
    import numpy as np

    assert np.abs(variances["robin"] - 1).max() < 0.15
    assert all(abs(values[15] - 1) < 0.03 for values in variances.values())
    assert variances["neumann"][0] < 2 < variances["neumann"][-1] < 2.15
    # The mean flow lies between those of the harmonic and the arithmetic mean of the conductivity.
    assert np.exp(-(0.7**2) / 2) < flows.mean() / uniform < np.exp(0.7**2 / 2)
    assert flows.std() > 0.1 * uniform
    assert 0 < np.abs(differences).max() < 0.05 * flows.std()


def check_9_curved_surface(result, area, squared_norm, z, integral):
    import numpy as np

    assert abs(area / (np.pi**2 * 0.4) - 1) < 1e-4
    assert abs(squared_norm**0.5 - integral(z) ** 0.5) <= result.tolerance


def check_10_multiplier_preconditioner(sizes, fractional, plain, errors):
    import numpy as np

    assert sizes == [8, 16, 32, 64, 128] and max(fractional) < 40 and plain[-1] > 3 * plain[0]
    assert np.allclose(np.diff(np.log2(errors)), -2, atol=0.05)


def check_11_kriging(plausible, exact, deviation, gap, covered):
    assert 0.1 < plausible[0] < 0.2 < plausible[-1] < 0.4
    # A deviation from 100 samples has a relative error of 1 / sqrt(200).
    assert abs(deviation.x.array[gap] / exact - 1) < 3 / 200**0.5
    assert 0.9 < covered < 0.99


def its_check(demo):
    return globals()[demo.stem.replace("demo_", "check_")]


def test_demos_and_checks_pair_up():
    checks = {name for name in globals() if name.startswith("check_")}
    assert {its_check(demo).__name__ for demo in DEMOS} == checks


@pytest.mark.parametrize("demo", DEMOS, ids=lambda demo: demo.stem)
def test_demo_as_notebook(demo, tmp_path):
    check, notebook = its_check(demo), jupytext.read(demo)
    call = f"{check.__name__}({', '.join(inspect.signature(check).parameters)})"
    notebook.cells.append(nbformat.v4.new_code_cell(f"{inspect.getsource(check)}\n{call}"))
    for mesh in demo.parent.glob("*.msh"):
        shutil.copy(mesh, tmp_path)
    cells = run_notebook(notebook, tmp_path)
    assert sum(map(images, cells)) >= 1
    errors = [out.text for cell in cells for out in cell.outputs if out.get("name") == "stderr"]
    assert not [text for text in errors if "Warning" in text]


def test_demo_as_script(tmp_path):
    run = subprocess.run(
        [sys.executable, DEMOS[0]],
        cwd=tmp_path,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    assert "u(0, 0) = 0.580" in run.stdout
