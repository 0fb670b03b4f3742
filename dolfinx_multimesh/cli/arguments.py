"""The flags. A flag that is not given is absent, so the defaults are those of the API."""

import argparse
from collections.abc import Sequence
from typing import Any, NoReturn

from dolfinx_multimesh.common.version import version

PROGRAM = "dolfinx-multimesh"

_EPILOG = f"""\
A formula is made of numbers, x, y, z, pi, e, + - * / % ^, comparisons, and, or,
not, where(condition, a, b), min, max, abs and the elementary functions. Repeat
a flag with GROUP=NUMBER to give each group of cells its own value.

examples:
  {PROGRAM} solve lshape --s 0.5 --degree auto --rtol 1e-5 --output out
  {PROGRAM} solve square --s 0.3 --source "sin(pi*x) * (y > 0.5)" \\
      --degree 2 --tol 1e-5 --output out
  {PROGRAM} solve plate.msh --s 0.7 --dirichlet left top \\
      --diffusion 1 --diffusion steel=50 --output out

exit status: 0 converged, 1 not converged, 2 bad input
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def parse(argv: Sequence[str]) -> dict[str, Any]:
    """Return the flags that were given, under their names in the API.

    Raises:
        ValueError: If the arguments are wrong.
        SystemExit: After printing the help or the version.
    """
    parser = _Parser(
        prog=PROGRAM,
        description="Solve the spectral fractional Laplacian to a given L2 error.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {version()}")
    solve = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "solve",
        help="solve L^s u = f on a mesh, and write the results to a folder",
        usage="%(prog)s MESH --s S --output DIR [options]",
        prog=f"{PROGRAM} solve",
        description="Solve L^s u = f, where L = -div(A grad) + c, to a given L2 error.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    for add in (_add_problem, _add_accuracy, _add_method, _add_output):
        add(solve)
    return vars(parser.parse_args(_attach_signed(argv)))


def _add_problem(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add("mesh", metavar="MESH", help="a mesh file, or square, lshape, cube, disc or ball")
    add("--tags", action="append", metavar="FILE", help="a file with more groups for the mesh")
    add("--slits", action="store_true", help="take duplicated nodes in the mesh file for slits")
    add("--s", type=float, required=True, help="the power, in (0, 1]")
    formula: dict[str, Any] = {"action": "append", "metavar": "EXPR"}
    add("--source", **formula, help="f, a formula (default: 1)")
    add("--diffusion", **formula, help="A, a formula, or a matrix's entries separated by ;")
    add("--reaction", **formula, help="c >= 0, a formula")
    add(
        "--dirichlet",
        action="extend",
        nargs="+",
        metavar="GROUP",
        help="where u = 0, if not on the whole boundary: names or numbers of groups of facets, "
        "or none. The rest has zero flux",
    )
    add("--lambda-min", type=float, metavar="X", help="a lower bound of the spectrum of L")


def _add_accuracy(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("accuracy and limits")
    add = group.add_mutually_exclusive_group().add_argument
    add("--tol", type=float, metavar="X", help="the absolute L2 error")
    add("--rtol", type=float, metavar="X", help="the L2 error relative to the norm of u")
    add = group.add_argument
    add(
        "--degree",
        type=degree,
        metavar="P",
        help="auto, or the Lagrange degree: 1 to 8 in 2D and 1 to 5 in 3D. With neither this nor a "
        "limit, it is 1, and then auto if the tolerance is out of its reach",
    )
    add(
        "--layers",
        action=argparse.BooleanOptionalAction,
        help="thin cells along the Dirichlet boundary and along jumps of the source (default: "
        "where they pay, for auto or a degree above 3)",
    )
    add("--max-iterations", type=count, metavar="N", help="the most iterations")
    add("--max-dofs", type=count, metavar="N", help="the most unknowns on the union mesh")


def _add_method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("method").add_argument
    add("--scheme", choices=("bura", "sinc"), help="the rational scheme")
    add("--kappa", type=float, metavar="X", help="use sinc quadrature with this fixed step")
    add("--strategy", choices=("multimesh", "single", "uniform"), help="how the terms' meshes grow")
    add("--refinement", choices=("forest", "plaza"), help="what bisects the cells")
    add("--enrichment", choices=("p", "h"), help="the space of the estimator's local problems")
    add("--estimator", choices=("summed", "union", "triangle"), help="what stops the loop")
    add("--theta", type=float, metavar="X", help="the marking parameter, in (0, 1]")
    add("--check-every", type=count, metavar="N", help="iterations between stopping estimates")


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output")
    group.add_argument("--output", required=True, metavar="DIR", help="the folder for the results")
    group.add_argument("--overwrite", action="store_true", help="replace earlier results in it")
    add = group.add_mutually_exclusive_group().add_argument
    add("--progress", action="store_true", help="show progress even without a terminal")
    add("--quiet", action="store_true", help="print only warnings and errors")


def count(text: str) -> int:
    """Read a whole number, which may be written as 1e6. argparse's message names this function."""
    if not (number := float(text)).is_integer():
        raise ValueError(text)
    return int(number)


def degree(text: str) -> int | str:
    """Read a whole number, or auto. argparse's message names this function."""
    return text if text == "auto" else int(text)


def _attach_signed(argv: Sequence[str]) -> list[str]:
    """Turn `--source -x` into `--source=-x`, since argparse would take `-x` for a flag."""
    words: list[str] = []
    for word in argv:
        signed = word.startswith("-") and not word.startswith("--") and word != "-h"
        flag = words[-1] if words else ""
        if signed and flag.startswith("--") and flag != "--" and "=" not in flag:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
