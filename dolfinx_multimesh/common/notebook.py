"""Whether output goes to a notebook."""

import sys


def in_notebook() -> bool:
    """Return whether this is a Jupyter kernel, without importing IPython."""
    module = sys.modules.get("IPython")
    return module is not None and getattr(module.get_ipython(), "kernel", None) is not None
