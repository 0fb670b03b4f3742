"""The arrays of an XDMF file, which lie in its text, in HDF5 files or in raw binary files."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.workers import read_hdf5

_NUMBER_TYPES = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}


def read_array(parent: Element, folder: Path) -> Array:
    """Read the `DataItem` of `parent` as a flat array. Data files are looked for in `folder`."""
    item, where = parent.find("DataItem"), f"its <{parent.tag}>"
    if item is None or len(item) != 2 or item.get("ItemType", item.get("Type")) != "HyperSlab":
        return _read_item(item, folder, where).ravel()
    selection, whole = (_read_item(child, folder, where) for child in item)
    values = whole[_slices(selection.ravel(), where)[: whole.ndim]]
    if selection.size != 3 * whole.ndim or values.size != math.prod(_shape(item, where)):
        raise ValueError(f"{where} has a slice that does not fit its array, or its Dimensions")
    return values.ravel()


def _shape(item: Element, where: str) -> list[int]:
    shape = scan.integers(item.get("Dimensions", "").encode(), where).tolist()
    scan.check_count(math.prod(shape), f"values in {where}", scan.MAX_VALUES)
    if len(shape) > 1:
        scan.check_count(shape[0], f"rows in {where}")
    return shape


def _slices(numbers: Array, where: str) -> tuple[slice, ...]:
    """Read the start along each axis, then the stride along each, and then the count."""
    if not len(numbers) or len(numbers) % 3 or (numbers < 0).any():
        raise ValueError(f"{where} has a slice that is not a start, a stride and a count")
    axes = scan.as_integers(numbers, where).reshape(3, -1).T.tolist()
    return tuple(slice(start, start + stride * count, stride or 1) for start, stride, count in axes)


def _read_item(item: Element | None, folder: Path, where: str) -> Array:
    """Read an item that holds or names its values, in the shape that it declares."""
    if item is None or "Dimensions" not in item.attrib or len(item):
        raise ValueError(
            f"{where} has no plain <DataItem> with Dimensions; save it as .vtu from ParaView"
        )
    size = math.prod(shape := _shape(item, where))
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    number_type = item.get("DataType") or item.get("NumberType", "Float")
    if storage == "XML":
        values: Array = scan.floats(text.encode(), where)
        # Legacy DOLFIN's mark for no value is too large to convert.
        if number_type != "Float" and values.max(initial=0) < 2**63:
            values = scan.as_integers(values, where)
    elif storage == "HDF":
        # Xdmf 3 names a slice as FILE:ARRAY|STARTS:STRIDES:COUNTS:SHAPE OF THE ARRAY.
        slices: tuple[slice, ...] = ()
        if sliced := re.fullmatch(r"(.*)\|([^|/]*)", text):
            text, numbers = sliced[1], " ".join(sliced[2].split(":")[:3])
            slices = _slices(scan.floats(numbers.encode(), where), where)
        name, _, key = text.rpartition(":")
        values = read_hdf5(_locate(name, folder), "array", key, size, slices)
    elif storage == "Binary":
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        width = item.get("Precision", "1" if "Char" in number_type else "4")
        dtype = np.dtype(order + _NUMBER_TYPES[number_type] + width)
        values = np.fromfile(_locate(text, folder), dtype, size, offset=int(item.get("Seek", 0)))
    else:
        raise ValueError(f"{where} has the unknown format {storage!r}")
    if values.size != size:
        raise ValueError(f"{where} is cut off or damaged: {values.size} values, not {size}")
    return values.reshape(shape)


def _locate(name: str, folder: Path) -> Path:
    # meshio records the path that it was given, which is wrong once the files have moved.
    for path in (folder / name, folder / Path(name).name):
        if path.is_file():
            return path
    raise FileNotFoundError(f"The XDMF file's data file {folder / name} does not exist")
