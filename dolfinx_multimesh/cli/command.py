"""The entry point, which loads the solver only once the arguments are known to need it."""

import sys
from collections.abc import Sequence

from mpi4py import MPI

from dolfinx_multimesh.cli import arguments, console
from dolfinx_multimesh.cli.interrupts import Interrupts

BAD_INPUT = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Collective.

    Args:
        argv: The arguments after the program's name. By default, those of the process.

    Returns:
        The exit status, the same on all ranks: 0 converged, 1 not converged, 2 bad input.
    """
    comm = MPI.COMM_WORLD
    with Interrupts(comm) as interrupts, console.one_voice(comm):
        try:
            given = arguments.parse(sys.argv[1:] if argv is None else argv)
        except SystemExit:  # --help and --version have had their answer.
            return 0
        except ValueError as error:
            console.complain(comm, f"error: {error}")
            return BAD_INPUT

        from dolfinx_multimesh.cli.solve import solve

        try:
            return 0 if solve(given, comm, interrupts) else 1
        except (ValueError, OSError) as error:
            console.complain(comm, f"error: {console.with_flags(str(error))}")
            return BAD_INPUT
