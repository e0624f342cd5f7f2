"""From anything that `detect` accepts to one (time, series…) DataArray."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, redact
from ..engine.source import Array, without_mask
from ..stats.settings import FEWEST_STEPS
from . import times
from .decoding import chunked, decoded


@dataclass(frozen=True)
class Panel:
    array: xr.DataArray  # time first
    labels_name: Hashable  # the coordinate that names the steps
    time_zone: str | None
    input_dims: tuple[Hashable, ...]  # in the input's order

    @property
    def dim(self) -> Hashable:
        return self.array.dims[0]

    @property
    def series_dims(self) -> tuple[Hashable, ...]:
        return self.array.dims[1:]

    @property
    def labels(self) -> np.ndarray:
        return self.array[self.labels_name].values

    @property
    def values(self) -> Array:
        """With at least one series dimension."""
        values: Array = self.array.data
        return values if values.ndim > 1 else values[:, None]

    @property
    def origin(self) -> str:
        return redact(self.array.encoding.get("source", "the input"))


def as_panel(data: Any, dim: Hashable | None) -> Panel:
    array, asked = _labelled(data, dim)
    dim = times.choose_dim(array, asked)
    for name, index in array.indexes.items():
        if isinstance(index, pd.MultiIndex) and name in array.dims:  # which no file can store
            array = array.reset_index(name)
    array = decoded(_numeric(chunked(array, dim)))
    _check_size(array, dim)
    name = times.choose_labels(array, dim, asked)
    labels, zone = times.plain_labels(array[name])
    times.check_order(labels, name)
    kept = {key: value for key, value in array[name].attrs.items() if key != "bounds"}
    array = array.assign_coords({name: (dim, labels, kept)})
    return Panel(array.transpose(dim, ...), name, zone, array.dims)


def _labelled(data: Any, dim: Hashable | None) -> tuple[xr.DataArray, Hashable | None]:
    if isinstance(data, xr.DataArray):
        return data, dim
    if isinstance(data, xr.Dataset):
        return pooled(data, times.choose_dim(data, dim)), dim
    if isinstance(data, pd.Series | pd.DataFrame):
        array = _from_pandas(data, dim)
        return array, array.dims[0]
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise InputError(f"open the file first: detect(buhda_dask.open_panel({redact(data)!r}))")
    if dim not in (None, "time", 0):
        raise InputError(
            f"an array has no dimension {dim!r}: time is its axis 0, so move it there and drop dim"
        )
    if not isinstance(data, da.Array):
        data = _from_array_like(data)
    if data.ndim == 0:
        raise InputError(
            f"cannot segment a {type(data.item()).__name__}: pass a DataArray, Dataset, DataFrame, "
            "Series, or a NumPy or Dask array"
        )
    if np.isnan(data.shape).any():
        raise InputError("the Dask array's size is unknown: call its compute_chunk_sizes() first")
    others = ["series"] if data.ndim == 2 else [f"dim_{i}" for i in range(1, data.ndim)]
    return xr.DataArray(data, dims=["time", *others], name="values"), "time"


def _from_array_like(data: Any) -> Array:
    if hasattr(data, "chunks") and hasattr(data, "dtype"):  # zarr or HDF5: do not load it
        return da.from_array(data, chunks=data.chunks or "auto")
    try:
        return without_mask(data)
    except ValueError as error:
        raise InputError("the rows differ in length: pass a (time, series) array") from error


def series_variables(data: xr.Dataset, dim: Hashable) -> list[Hashable]:
    bounds = {c.attrs.get("bounds", c.encoding.get("bounds")) for c in data.variables.values()}
    return [
        name
        for name, variable in data.data_vars.items()
        if dim in variable.dims and variable.dtype.kind in "biufc" and name not in bounds
    ]


def with_crs(data: xr.Dataset) -> xr.Dataset:
    """Make each grid mapping a coordinate, so that it stays with its variables."""
    named = {v.attrs.get("grid_mapping", v.encoding.get("grid_mapping")) for v in data.values()}
    return data.set_coords([name for name in data.data_vars if name in named | {"spatial_ref"}])


def pooled(data: xr.Dataset, dim: Hashable) -> xr.DataArray:
    names, data = series_variables(data, dim), with_crs(data)
    if not names:
        raise InputError(f"there are no series: no numeric variable has the dimension {dim!r}")
    if len({frozenset(data[name].dims) for name in names}) > 1:
        shapes = listed(f"{name} ({listed(data[name].dims)})" for name in names)
        raise InputError(
            f"variables must share their dimensions to be pooled: choose among {shapes}"
        )
    if "variable" in data[names[0]].dims:
        raise InputError("variables are pooled along 'variable': rename the dimension of that name")
    arrays = {name: decoded(chunked(data[name], dim)) for name in names}
    array = data[names].assign(arrays).to_dataarray("variable")
    first = arrays[names[0]]
    shared = (k for k in first.attrs if all(_same(a, first, k) for a in arrays.values()))
    array.attrs = {key: first.attrs[key] for key in shared}
    array.encoding = {k: v for k, v in first.encoding.items() if k in ("source", "grid_mapping")}
    return array


def _same(a: xr.DataArray, b: xr.DataArray, attribute: Hashable) -> bool:
    return np.array_equal(a.attrs.get(attribute, ()), b.attrs[attribute])


def _from_pandas(data: pd.Series | pd.DataFrame, dim: Hashable | None) -> xr.DataArray:
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    dated = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
    if dim is not None and dim in frame.columns:
        frame = frame.set_index(dim)
    elif dim not in (None, frame.index.name, "time", 0):
        raise InputError(
            f"there is no column or index {dim!r}: choose from {listed(frame.columns)}"
        )
    elif len(dated) == 1 and frame.index.dtype.kind in "iu":
        frame = frame.set_index(dated[0])
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the index has several levels: unstack() all but time into columns")
    frame = frame.infer_objects()
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc" and len(frame):
            raise InputError(
                f"column {name!r} holds text or other values that are not numbers ({dtype}): "
                "drop it, convert it, or name it as dim if it is the time"
            )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in frame.dtypes)
    values = frame.to_numpy() if plain else frame.to_numpy(np.float64, na_value=np.nan)
    time = "time" if frame.index.name is None else str(frame.index.name)
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(data, pd.Series):
        return xr.DataArray(values[:, 0], {time: index.rename(time)}, [time], name=data.name)
    series = "series" if frame.columns.name in (None, time) else str(frame.columns.name)
    coords = {time: index.rename(time), series: column_names(frame.columns)}
    return xr.DataArray(values, coords, [time, series])


def column_names(columns: pd.Index) -> np.ndarray:
    if isinstance(columns, pd.MultiIndex):
        return np.array([" ".join(map(str, name)) for name in columns], object)
    if columns.dtype.kind in "biufMm":
        return np.asarray(columns)
    return np.array([str(name) for name in columns], object)


def _numeric(array: xr.DataArray) -> xr.DataArray:
    kind = array.dtype.kind
    if kind == "c":
        raise InputError("the values are complex: segment their real part or their magnitude")
    if kind not in "biuf" and array.size:
        what = {"M": "dates", "m": "time spans", "O": "text or objects"}.get(kind, "text")
        raise InputError(f"the values are {what}, not numbers: convert them, as with astype(float)")
    if array.dtype.itemsize > 8 and array.size:
        return array.astype(np.float64)
    if not isinstance(array.data, np.ndarray | da.Array):
        return array.as_numpy()
    return array


def _check_size(array: xr.DataArray, dim: Hashable) -> None:
    if array.sizes[dim] < FEWEST_STEPS:
        raise InputError(
            f"{dim!r} has {array.sizes[dim]} steps, and at least {FEWEST_STEPS} are needed: "
            "check that it is the dimension to segment"
        )
    for name, size in array.sizes.items():
        if size == 0:
            raise InputError(f"there are no series: the dimension {name!r} is empty")
