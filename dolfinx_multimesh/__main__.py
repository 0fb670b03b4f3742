"""`python -m dolfinx_multimesh`."""

import sys

from dolfinx_multimesh.cli import main

if __name__ == "__main__":
    sys.exit(main())
