"""From anything that `detect` accepts to one (time, series…) DataArray."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, redact, warn
from ..engine.source import Array, without_mask
from ..stats.settings import FEWEST_STEPS
from . import times
from .columns import QUALITY_NAME
from .decoding import chunked, decoded
from .frames import from_frame
from .images import from_image, is_image

MOST_STEPS = 10**8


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


def as_panel(data: Any, dim: Hashable | None, fewest: int = FEWEST_STEPS) -> Panel:
    """Check any supported input, and return it decoded, with time as its first dimension."""
    array, asked = _labelled(data, dim)
    dim = times.choose_dim(array, asked)
    check_length(array.sizes[dim], dim, "the data")
    for name, index in array.indexes.items():
        if isinstance(index, pd.MultiIndex) and name in array.dims:  # which no file can store
            array = array.reset_index(name)
    array = decoded(_numeric(chunked(_without_quality(array), dim)))
    _check_size(array, dim, fewest)
    name = times.choose_labels(array, dim, asked)
    labels, zone = times.plain_labels(array[name])
    times.check_order(labels, name, array.encoding.get(times.UNSORTED_AT))
    kept = {key: value for key, value in array[name].attrs.items() if key != "bounds"}
    array = array.assign_coords({name: (dim, labels, kept)})
    return Panel(array.transpose(dim, ...), name, zone, array.dims)


def _quality_left_out(names: list[Any], is_quality: list[bool]) -> bool:
    if not any(is_quality) or all(is_quality):
        return False
    warn(
        f"left out {listed(n for n, q in zip(names, is_quality, strict=True) if q)}: a quality "
        "layer is no series. Mask with it, by qa (--qa) or where"
    )
    return True


def _without_quality(array: xr.DataArray) -> xr.DataArray:
    for dim in {"band", "variable"} & set(array.indexes) & set(array.dims):
        names = list(array[dim].values)
        is_quality = [bool(QUALITY_NAME.fullmatch(str(name))) for name in names]
        if _quality_left_out(names, is_quality):
            array = array.isel({dim: ~np.array(is_quality)})
    return array


def is_quality_layer(variable: xr.DataArray) -> bool:
    flags = {"flag_values", "flag_masks"} & variable.attrs.keys()
    # Measurements may list flags too, for the codes outside their valid range.
    is_measured = {"scale_factor", "valid_range"} & {*variable.attrs, *variable.encoding}
    return bool(QUALITY_NAME.fullmatch(str(variable.name)) or (flags and not is_measured))


def _labelled(data: Any, dim: Hashable | None) -> tuple[xr.DataArray, Hashable | None]:
    if isinstance(data, xr.DataArray):
        return data, dim
    if isinstance(data, xr.Dataset):
        return pooled(data, times.choose_dim(data, dim)), dim
    if isinstance(data, pd.Series | pd.DataFrame) or hasattr(data, "get_columns"):
        array = from_frame(data, dim)
        return array, array.dims[0]
    if is_image(data):
        return from_image(data), dim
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
    """Return the names of the numeric variables along `dim` that are not bounds."""
    bounds = {c.attrs.get("bounds", c.encoding.get("bounds")) for c in data.variables.values()}
    return [
        name
        for name, variable in data.data_vars.items()
        if dim in variable.dims and variable.dtype.kind in "biufc" and name not in bounds
    ]


def with_crs(data: xr.Dataset) -> xr.Dataset:
    """Make each grid mapping a coordinate, so that it stays with its variables."""
    given = (v.attrs.get("grid_mapping", v.encoding.get("grid_mapping")) for v in data.values())
    named = {word.rstrip(":") for text in given for word in str(text).split()}  # or "crs: x y"
    return data.set_coords([name for name in data.data_vars if name in named | {"spatial_ref"}])


def pooled(data: xr.Dataset, dim: Hashable) -> xr.DataArray:
    """Stack a Dataset's series along a new dimension `variable`, without its quality layers."""
    names = series_variables(data, dim)
    data = with_crs(data)
    if not names:
        raise InputError(f"there are no series: no numeric variable has the dimension {dim!r}")
    is_quality = [is_quality_layer(data[name]) for name in names]
    if _quality_left_out(names, is_quality):
        names = [name for name, drop in zip(names, is_quality, strict=True) if not drop]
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


def check_length(n_steps: int, dim: Hashable, origin: object) -> None:
    """Refuse a time axis so long that one series could not be held in memory."""
    if n_steps > MOST_STEPS:
        raise InputError(
            f"{origin} declares {n_steps:,} steps along {dim!r}, and a series must fit in memory: "
            f"check that it is the time, and coarsen or cut it to at most {MOST_STEPS:,}"
        )


def _check_size(array: xr.DataArray, dim: Hashable, fewest: int) -> None:
    if array.sizes[dim] < fewest:
        raise InputError(
            f"{dim!r} has {array.sizes[dim]} steps, and at least {fewest} are needed: "
            "check that it is the dimension to segment"
        )
    for name, size in array.sizes.items():
        if size == 0:
            raise InputError(f"there are no series: the dimension {name!r} is empty")
