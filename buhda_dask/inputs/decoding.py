"""Packed values and fill values, and arrays that their file has not yet handed over."""

import functools
import math
import operator
from typing import Any

import numpy as np
import xarray as xr

from .._borrowed import is_in_memory

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_GAP_MARKS = ("nodata", "valid_range", "valid_min", "valid_max")
_CHUNK_BYTES = 2**22


def decoded(array: xr.DataArray) -> xr.DataArray:
    """With NaN for all that the attributes mark as missing, and unpacked."""
    if array.dtype.kind not in "iuf" or not any(name in array.attrs for name in _GAP_MARKS):
        return _unpacked(array)
    stored = array.variable
    out = _unpacked(array)
    if str(array.attrs.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        stored = stored.astype(f"u{array.dtype.itemsize}")
    if (values := _numbers(array.attrs.get("nodata"))).size:
        out = with_gaps(out, is_among(stored, values))
    low, high = _valid_range(array, stored.dtype)
    if low > -np.inf or high < np.inf:
        out = with_gaps(out, (stored < low) | (stored > high))
    attrs = {name: value for name, value in out.attrs.items() if name not in _GAP_MARKS}
    return out.drop_attrs(deep=False).assign_attrs(attrs)


def _numbers(attribute: Any) -> np.ndarray:
    try:
        values = np.ravel(np.asarray(attribute, np.float64))
    except (TypeError, ValueError):
        return np.empty(0)
    return values[~np.isnan(values)]


def is_among(values: xr.Variable, marks: np.ndarray) -> xr.Variable:
    """A mark such as -999.9 is first rounded as the values were."""
    if values.dtype.kind == "f":
        with np.errstate(over="ignore"):
            marks = marks.astype(values.dtype)
    return functools.reduce(operator.or_, (values == mark for mark in marks))


def with_gaps(array: xr.DataArray, gaps: xr.Variable) -> xr.DataArray:
    values = array.variable.astype(np.result_type(array.dtype, np.float32), copy=False)
    return array.copy(deep=False, data=values.where(~gaps).transpose(*array.dims).data)


def _valid_range(array: xr.DataArray, stored: np.dtype) -> tuple[float, float]:
    """In the units of the array as it is. CF gives it in those of the file."""
    attrs = array.attrs
    encoding = array.encoding
    # Arithmetic keeps attributes but drops the encoding, and the range then no longer applies.
    if array.dtype.kind == "f" and "dtype" not in encoding and not attrs.keys() & set(_PACKING):
        return -np.inf, np.inf
    given = list(np.ravel(attrs.get("valid_range", ())))
    given = given if len(given) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    limits = np.array([-np.inf, np.inf])
    packing = attrs if attrs.keys() & {"scale_factor", "add_offset"} else encoding
    factor, offset = float(packing.get("scale_factor", 1)), float(packing.get("add_offset", 0))
    is_whole = np.dtype(encoding.get("dtype", stored)).kind in "iu"
    for side, limit in enumerate(given):
        if not (number := _numbers(limit)).size:
            continue
        # Many files give the range of packed integers as floats, in the unpacked units.
        is_packed = not (is_whole and np.asarray(limit).dtype.kind == "f")
        value = float(number[0])
        if is_packed and stored.kind == "u" and array.dtype.kind == "i":
            value %= 2 ** (8 * stored.itemsize)
        if not is_packed and packing is attrs:
            value = (value - offset) / factor
        value += is_whole * (is_packed or packing is attrs) * (side - 0.5)  # beyond any rounding
        limits[side] = value * factor + offset if is_packed and packing is encoding else value
    return float(limits.min()), float(limits.max())


def _unpacked(array: xr.DataArray) -> xr.DataArray:
    """Apply CF packing attributes that are still in place, without rounding an offset."""
    packing = {name: array.attrs[name] for name in _PACKING if array.attrs.get(name) is not None}
    if array.dtype.kind == "f":
        packing = {name: v for name, v in packing.items() if not np.all(np.asarray(v) != v)}
    if not packing:
        return array
    offset, factor = packing.pop("add_offset", 0), packing.pop("scale_factor", 1)
    if np.any(offset != 0):
        packing |= {"add_offset": np.float64(offset), "scale_factor": np.float64(factor)}
    elif np.any(factor != 1):
        packing["scale_factor"] = factor
    bare = xr.Dataset({"values": xr.Variable(array.dims, array.data, packing)})
    out = array.copy(deep=False, data=xr.decode_cf(bare)["values"].data)
    out.attrs = {name: value for name, value in array.attrs.items() if name not in _PACKING}
    return out


def chunked(array: xr.DataArray, dim: object) -> xr.DataArray:
    """Give Dask chunks to an array that is still in its file: whole stored chunks, not tiny."""
    if array.chunks is not None or is_in_memory(array) or not array.size:
        return array
    stored = array.encoding.get("preferred_chunks") or {}
    sizes = {d: min(stored.get(d, 1), n) for d, n in array.sizes.items()}
    budget = _CHUNK_BYTES * (1 if stored else 4)
    order = list(reversed(array.dims))
    if _tall(array, sizes, dim):
        order.sort(key=lambda d: d != dim)
    for d in order:
        room = budget // (math.prod(sizes.values()) * array.dtype.itemsize)
        sizes[d] = min(sizes[d] * max(room, 1), array.sizes[d])
    return array.chunk(sizes)


def _tall(array: xr.DataArray, sizes: dict, dim: object) -> bool:
    """Whether chunks of whole series would be small enough to need no transposing."""
    if dim not in sizes:
        return False
    return (
        math.prod(sizes.values()) // sizes[dim] * array.sizes[dim] * array.dtype.itemsize <= 2**26
    )
