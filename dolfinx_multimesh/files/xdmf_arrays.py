"""The arrays of an XDMF file, which lie in its text, in HDF5 files or in raw binary files."""

import io
import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.files.raw import MAX_COUNT, as_integers, check_count, parse_numbers
from dolfinx_multimesh.files.workers import last_words, run_worker

# A tetrahedron in a mixed topology takes five numbers.
_MAX_VALUES = 5 * MAX_COUNT
_NUMBER_TYPES = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read_array(parent: Element, folder: Path) -> Array:
    """Read the `DataItem` of `parent` as a flat array. Data files are looked for in `folder`."""
    where = f"its <{parent.tag}>"
    item = parent.find("DataItem")
    if item is None or "Dimensions" not in item.attrib or len(item):
        raise ValueError(f"{where} has no plain <DataItem> with Dimensions")
    shape = as_integers(parse_numbers(item.attrib["Dimensions"].encode(), where), where).tolist()
    size = check_count(math.prod(shape), f"values in {where}", _MAX_VALUES)
    if len(shape) > 1:
        check_count(shape[0], f"rows in {where}")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    number_type = item.get("DataType") or item.get("NumberType", "Float")
    if storage == "XML":
        values: Array = parse_numbers(text.encode(), where)
        if number_type != "Float":
            values = as_integers(values, where)
    elif storage == "HDF":
        name, _, key = text.rpartition(":")
        values = _read_hdf5(_locate(name, folder), key, size)
    elif storage == "Binary":
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        width = item.get("Precision", "1" if "Char" in number_type else "4")
        dtype = np.dtype(order + _NUMBER_TYPES[number_type] + width)
        values = np.fromfile(_locate(text, folder), dtype, size, offset=int(item.get("Seek", 0)))
    else:
        raise ValueError(f"{where} has the unknown format {storage!r}")
    if values.size != size:
        raise ValueError(f"{where} is cut off or damaged: {values.size} values, not {size}")
    return values.ravel()


def _locate(name: str, folder: Path) -> Path:
    # meshio records the path that it was given, which is wrong once the files have moved.
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise FileNotFoundError(f"The XDMF file's data file {folder / name} does not exist")


def _read_hdf5(path: Path, key: str, size: int) -> Array:
    worker = run_worker("hdf5_worker.py", path, key, size)
    if worker.returncode:
        raise ValueError(last_words(worker) or f"{path.name} is damaged: HDF5 crashed on it")
    return np.load(io.BytesIO(worker.stdout))
