"""The arrays of an XDMF file, which lie in its text, in HDF5 files or in raw binary files."""

import math
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.files.raw import MAX_VALUES, as_integers, check_count, parse_numbers
from dolfinx_multimesh.files.workers import read_hdf5

_NUMBER_TYPES = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read_array(parent: Element, folder: Path) -> Array:
    """Read the `DataItem` of `parent` as a flat array. Data files are looked for in `folder`."""
    where = f"its <{parent.tag}>"
    item = parent.find("DataItem")
    if item is None or "Dimensions" not in item.attrib or len(item):
        raise ValueError(
            f"{where} has no plain <DataItem> with Dimensions; save it as .vtu from ParaView"
        )
    shape = as_integers(parse_numbers(item.attrib["Dimensions"].encode(), where), where).tolist()
    size = check_count(math.prod(shape), f"values in {where}", MAX_VALUES)
    if len(shape) > 1:
        check_count(shape[0], f"rows in {where}")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    number_type = item.get("DataType") or item.get("NumberType", "Float")
    if storage == "XML":
        values: Array = parse_numbers(text.encode(), where)
        # Legacy DOLFIN's mark for no value is too large to convert.
        if number_type != "Float" and values.max(initial=0) < 2**63:
            values = as_integers(values, where)
    elif storage == "HDF":
        name, _, key = text.rpartition(":")
        values = read_hdf5(_locate(name, folder), "array", key, size)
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
