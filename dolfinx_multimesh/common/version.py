"""The package's version."""

from importlib import metadata


def version() -> str:
    """Return the installed version, or "unknown" for a source tree that is not installed."""
    try:
        return metadata.version("dolfinx-multimesh")
    except metadata.PackageNotFoundError:
        return "unknown"
