"""A script that reads one file with meshio, within limits on time and memory.

meshio's readers print, exit, allocate whatever a header claims, and loop for ever on some cut-off
files, so they get a process of their own. Arguments: the file, its format, where to pickle the
mesh or the reason for failure, the seconds of processor time, and the bytes of memory.
"""

import base64
import binascii
import contextlib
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


def _main(source: Path, form: str, target: Path, seconds: float, memory: int) -> None:
    # Some systems do not have this limit, and a user's own may be lower already.
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    base64.b64decode = _decode_first  # type: ignore[assignment]
    try:
        result = meshio.read(source, form)
    except MemoryError:
        result = "it claims far more data than a file of its size can hold"
    except ImportError as error:
        result = f"meshio needs the package {error.name} for this format"
    except SystemExit:
        result = "meshio stops at it"
    except Exception as error:
        result = f"meshio stops at it with {type(error).__name__}: {error}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    target.write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    _main(*pickle.load(sys.stdin.buffer))
