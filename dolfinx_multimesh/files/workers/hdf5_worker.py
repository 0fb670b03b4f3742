"""A script that pickles a part of an HDF5 file to standard output.

h5py brings its own HDF5 library, which can clash with the one that DOLFINx has loaded, so it gets a
process of its own. Arguments: the file, the most values in an array, and then either "array" with
a name, an expected size and slices, or "trees" with a pattern for the names of groups and arrays.
"""

import pickle
import re
import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np


def _array(file: h5py.File, key: str, size: int, slices: tuple[slice, ...]) -> Any:
    dataset, name = file.get(key), Path(file.filename).name
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "iuf":
        sys.exit(f"{name} has no array of numbers {key}")
    if len(slices) not in (0, dataset.ndim):
        sys.exit(f"{key} in {name} has {dataset.ndim} axes, and its slice has {len(slices)}")
    if (found := np.broadcast_to(0, dataset.shape)[slices].size) != size:
        sys.exit(f"{'the slice of ' * bool(slices)}{key} in {name} has {found} values, not {size}")
    return np.asarray(dataset[slices])


def _tree(node: Any, limit: int) -> dict[str, Any]:
    tree: dict[str, Any] = {
        f"@{key}": int(value) if isinstance(value, np.integer) else value
        for key, value in node.attrs.items()
        if isinstance(value, np.integer | bytes | str)
    }
    if isinstance(node, h5py.Group):
        # h5py gives bytes for a name that is not UTF-8.
        return tree | {str(key): _tree(member, limit) for key, member in node.items()}
    if node.size > limit:
        sys.exit(f"it claims {node.size:,} values in {node.name}, and the limit is {limit:,}")
    return tree | {"values": node[()]}


def _main(source: Path, limit: int, what: str, *keys: Any) -> None:
    try:
        with h5py.File(source, "r") as file:
            if what == "array":
                result = _array(file, *keys)
            else:
                result = {
                    key: _tree(file[key], limit) for key in file if re.fullmatch(keys[0], str(key))
                }
    except OSError as error:
        cause = " ".join(str(error).split())
        sys.exit(f"{source.name} is cut off, damaged or in use: {cause}")
    sys.stdout.buffer.write(pickle.dumps(result))


if __name__ == "__main__":
    _main(*pickle.load(sys.stdin.buffer))
