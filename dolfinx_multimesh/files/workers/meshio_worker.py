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
from typing import Any

import meshio
import numpy as np
from meshio import _common, _mesh, _vtk_common
from meshio.vtk import _vtk_42


def _decode_first(text: str) -> bytes:
    """Decode base64 up to its first padding.

    VTK joins blocks that were encoded apart. meshio counts on `b64decode` to stop after the first,
    which recent releases of Python, such as 3.13.15, no longer do.
    """
    padding = re.search(r"=\s*=?", text)
    return binascii.a2b_base64(text[: padding.end()] if padding else text)


def _counted_cells(values: Any, types: Any, cell_data: dict[str, Any]) -> Any:
    """Translate legacy VTK's cells, each a count and its nodes, as those of later versions are.

    meshio's own way knows no Lagrange cells, and drops the cell data if there is a polygon.
    """
    ends, sizes, position = np.append(np.flatnonzero(np.diff(types)) + 1, len(types)), [], 0
    done = 0
    while done < len(types):
        # Take at once the cells that follow with the same type and count.
        size, most = int(values[position]), ends[np.searchsorted(ends, done, "right")] - done
        name = _vtk_common.vtk_to_meshio_type.get(types[done], "")
        if size < 0 or size != _common.num_nodes_per_cell.get(name, size):
            raise ValueError(f"a cell of type {name} has {size} nodes")
        run = int(np.append(values[position :: size + 1][:most] == size, False).argmin())
        sizes.append(np.full(run, size))
        done, position = done + run, position + run * (size + 1)
    offsets = np.cumsum(np.concatenate([np.empty(0, int), *sizes]))
    if position != len(values):
        raise ValueError("its CELLS do not match its CELL_TYPES")
    counts = np.append(0, offsets)[:-1] + np.arange(len(offsets))
    return _vtk_common.vtk_cells_from_data(np.delete(values, counts), offsets, types, cell_data)


def _main(source: Path, form: str, seconds: float, memory: int) -> None:
    # Some systems do not have this limit, and a user's own may be lower already.
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))
    signal.setitimer(signal.ITIMER_PROF, seconds)
    base64.b64decode = _decode_first  # type: ignore[assignment]
    _vtk_42.translate_cells = _counted_cells
    # Types that meshio's tables lack.
    _vtk_common.vtk_to_meshio_type[11] = "voxel"
    _common.num_nodes_per_cell.update(pixel=4, voxel=8, triangle7=7)
    _mesh.topological_dimension.update(pixel=2, voxel=3, triangle7=2, wedge15=3, pyramid13=3)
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
