"""Packed values and fill values, and arrays that their file has not yet handed over."""

import math

import numpy as np
import xarray as xr

from .._borrowed import is_in_memory

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_CHUNK_BYTES = 2**22


def decoded(array: xr.DataArray) -> xr.DataArray:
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
    budget, order = _CHUNK_BYTES * (1 if stored else 4), list(reversed(array.dims))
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
