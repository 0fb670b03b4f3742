"""Run the command in the arguments, then print its wall seconds and peak bytes as a last line.

A child starts with its parent's peak memory on record, so a large process cannot measure a small
one. Run as a script, this file is a parent of about 10 MB.
"""

import resource
import subprocess
import sys
import time


def main() -> int:
    """Run the command and return its exit status."""
    start = time.perf_counter()
    status = subprocess.call(sys.argv[1:])
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    print(f"\n{seconds} {unit * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}")
    return status


if __name__ == "__main__":
    sys.exit(main())
