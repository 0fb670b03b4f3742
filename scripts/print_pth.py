"""Print a `.pth` file that gives another environment the packages of this interpreter.

A venv's `--system-site-packages` would miss those of an interpreter that is itself in a venv.
"""

import site
import sys
from pathlib import Path

# mpi4py's wheel and JupyterLab look for these files in the running interpreter's prefix, which
# will be another one, unless a variable names their folder.
_IN_PREFIX = {
    "MPI4PY_LIBMPI": ("lib", "libmpi.so*"),
    "JUPYTERLAB_DIR": ("share/jupyter/lab", "static"),
}


def main() -> None:
    """Print one statement a line."""
    user = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
    for folder in user + site.getsitepackages():
        print(f"import site; site.addsitedir({folder!a})")
    for variable, (name, pattern) in _IN_PREFIX.items():
        path = Path(sys.prefix, name)
        if any(path.glob(pattern)):
            print(f"import os; os.environ.setdefault({variable!a}, {str(path)!a})")


if __name__ == "__main__":
    main()
