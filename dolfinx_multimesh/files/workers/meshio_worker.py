"""A script that reads one file with meshio, within limits on time and memory.

meshio's readers print, exit, allocate whatever a header claims, and loop for ever on some cut-off
files, so they get a process of their own. Arguments: the file, its format, the seconds of
processor time, and the bytes of memory.
"""

import base64
import binascii
import contextlib
import io
import pickle
import re
import resource
import signal
import sys
from pathlib import Path

import meshio


def _decode_first(text: str) -> bytes:
    """Decode base64 up to its first padding.

    VTK joins blocks that were encoded apart. meshio counts on `b64decode` to stop after the first,
    which recent releases of Python, such as 3.13.15, no longer do.
    """
    padding = re.search(r"=\s*=?", text)
    return binascii.a2b_base64(text[: padding.end()] if padding else text)


def _main(source: Path, form: str, seconds: float, memory: int) -> None:
    # Some systems do not have this limit, and a user's own may be lower already.
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    base64.b64decode = _decode_first  # type: ignore[assignment]
    try:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            mesh = meshio.read(source, form)
    except MemoryError:
        sys.exit("it claims far more data than a file of its size can hold")
    except ImportError as error:
        sys.exit(f"meshio needs the package {error.name} for this format")
    except (Exception, SystemExit) as error:
        # meshio prints the reason before it exits.
        raised = f"{type(error).__name__}: {error}" if isinstance(error, Exception) else ""
        reason = " ".join(f"{raised} {printed.getvalue()}".split())
        sys.exit(f"meshio stops at it ({reason or 'it gives no reason'})")
    signal.setitimer(signal.ITIMER_PROF, 0)
    pickle.dump(mesh, sys.stdout.buffer)


if __name__ == "__main__":
    _main(*pickle.load(sys.stdin.buffer))
