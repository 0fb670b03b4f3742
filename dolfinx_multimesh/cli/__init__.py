"""The command line."""

from dolfinx_multimesh.cli.command import main

__all__ = ["main"]
