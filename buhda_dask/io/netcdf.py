"""NetCDF, with every call into its library under one lock, and no file left open.

xarray locks only the reading of values. Opening, writing and closing beside that crashes a worker.
"""

import contextlib
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray, BackendEntrypoint, NetCDF4DataStore
from xarray.core import indexing

from .._errors import BrokenOutputError, RunError, require

netCDF4 = require("netCDF4", "netcdf")

_SLAB_BYTES = 2**25


def _xarrays_lock() -> Any:
    """Return the lock that xarray holds while it reads a user's own NetCDF array."""
    with netCDF4.Dataset("lock", "w", diskless=True) as file:
        return NetCDF4DataStore(file).lock


NETCDF_LOCK = _xarrays_lock()


@contextlib.contextmanager
def _opened(path: str, mode: str = "r") -> Iterator[Any]:
    with NETCDF_LOCK, netCDF4.Dataset(path, mode) as file:
        yield file


def _version(path: str) -> tuple[int, int]:
    status = os.stat(path)
    return status.st_size, int(status.st_mtime)


@dataclass
class _Stored(BackendArray):
    path: str
    name: str
    version: tuple[int, int]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        if _version(self.path) != self.version:
            raise RunError(f"{self.path} has changed since it was opened: open it again")
        with _opened(self.path) as file:
            variable = file[self.name]
            variable.set_auto_maskandscale(False)
            return np.asarray(variable[key], self.dtype)


class LockedBackend(BackendEntrypoint):
    open_dataset_parameters = (
        *("filename_or_obj", "drop_variables", "group"),
        *("mask_and_scale", "decode_times", "decode_coords", "concat_characters"),
    )

    def open_dataset(
        self, filename_or_obj: Any, *, group: Any = None, **decoding: Any
    ) -> xr.Dataset:
        path = os.fspath(filename_or_obj)
        version = _version(path)
        with _opened(path) as file:
            stored, attrs = NetCDF4DataStore(file, group, lock=False).load()
            variables = {}
            for name, variable in stored.items():
                if variable.dtype.kind in "iuf" and variable.ndim and variable.dims != (name,):
                    inside = f"{(group or '').strip('/')}/{name}".lstrip("/")
                    lazy = _Stored(path, inside, version, variable.shape, variable.dtype)
                    data: Any = indexing.LazilyIndexedArray(lazy)
                else:
                    data = variable.values
                variables[name] = xr.Variable(
                    variable.dims, data, variable.attrs, variable.encoding
                )
        return xr.decode_cf(xr.Dataset(variables, attrs=attrs), **decoding)


def default_fill(dtype: np.dtype) -> list[float]:
    """What the library leaves where nothing was written."""
    return [netCDF4.default_fillvals[dtype.str[1:]]] if dtype.kind in "iuf" else []


def groups_with_variables(path: str) -> list[str]:
    """Return the paths of a file's groups that hold more than coordinates."""

    def below(group: Any) -> Iterator[str]:
        for child in group.groups.values():
            if set(child.variables) - set(child.dimensions):
                yield child.path.strip("/")
            yield from below(child)

    with _opened(path) as file:
        return list(below(file))


def write_netcdf(result: xr.Dataset, path: str) -> None:
    """Variables still in a store are copied a slab at a time, if large. All is then read back."""
    large = [
        str(name) for name, v in result.data_vars.items() if v.nbytes > _SLAB_BYTES and v.ndim > 1
    ]
    small = result.drop_vars(large).compute()  # first, as its source may need the lock
    with _opened(path, "w") as file:
        small.dump_to_store(NetCDF4DataStore(file, mode="w", lock=False))
    slabs = [slab for name in large for slab in _append(result[name], path)]
    with _opened(path) as file:
        file.set_auto_maskandscale(False)
        for name, variable in small.variables.items():
            values = file[name][...]
            is_plain = variable.dtype.kind in "biuf" and not variable.encoding
            if is_plain and not np.array_equal(values, variable.values, equal_nan=True):
                raise BrokenOutputError
        if any(zlib.crc32(file[name][:, rows].tobytes()) != crc for name, rows, crc in slabs):
            raise BrokenOutputError


def _append(array: xr.DataArray, path: str) -> Iterator[tuple[str, slice, int]]:
    """Yields the variable's name, the rows and the checksum of each slab written."""
    name = str(array.name)
    kind = array.dtype.kind
    attrs = dict(array.attrs)
    if kind in "OUT":  # text has no fixed size to cut slabs by
        text = xr.Dataset({name: (array.dims, array.values.astype(object), attrs)})
        with _opened(path, "a") as file:
            text.dump_to_store(NetCDF4DataStore(file, mode="a", lock=False))
        return
    dtype = np.dtype({"b": "i1", "M": "i8", "m": "i8"}.get(kind, array.dtype))
    fill = {"f": np.nan, **dict.fromkeys("Mm", np.iinfo(np.int64).min)}.get(kind, False)
    if kind == "b":
        attrs["dtype"] = "bool"
    elif kind == "M":
        attrs |= {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    elif kind == "m":
        attrs |= {"units": "microseconds", "dtype": "timedelta64[us]"}
    with _opened(path, "a") as file:
        for dim in set(array.dims) - set(file.dimensions):
            file.createDimension(dim, array.sizes[dim])
        file.createVariable(name, dtype, array.dims, fill_value=fill).setncatts(attrs)
    count = max(_SLAB_BYTES * array.shape[1] // array.nbytes, 1)
    for top in range(0, array.shape[1], count):
        rows = slice(top, top + count)
        slab = array[:, rows].values
        slab = (slab.astype(f"{kind}8[us]") if kind in "Mm" else slab).astype(dtype)
        with _opened(path, "a") as file:
            file[name][:, rows] = slab
        yield name, rows, zlib.crc32(slab.tobytes())
