"""New dates, checked against a watch and laid out as its series are."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..inputs import times
from ..inputs.panel import as_panel
from ..inputs.steps import OVERPASS, one_step_a_date
from .dataset import series_dims


class Arrivals(NamedTuple):
    array: xr.DataArray  # (time, band, series…), of the dates after the watch's last
    late: np.ndarray  # earlier dates that the watch has not seen
    repeated: np.ndarray  # and those that it has


def arrivals_of(watch: xr.Dataset, data: Any, counts_on: bool = True) -> Arrivals:
    """Steps without labels follow the watch's if `counts_on`, and else count from its first."""
    dim, name = watch.attrs["dim"], watch.attrs["time_coordinate"]
    known, dims = watch[name].values, series_dims(watch)
    dims = (watch.attrs["bands"], *dims) if "bands" in watch.attrs else dims
    data, is_labelled = _with_time(watch, data, dims)
    panel = as_panel(data, name if name in getattr(data, "coords", ()) else None, fewest=1)
    array, labels = _on_grid(panel.array, watch, dims), panel.labels
    if not is_labelled and counts_on and known.dtype.kind in "iu":
        labels = known[-1] + 1 + np.arange(len(labels))
    elif not is_labelled and known.dtype.kind not in "iu":
        raise InputError(f"the new data has no {name!r}, and the watch has: give each step its own")
    array = array.drop_vars([n for n, c in array.coords.items() if array.dims[0] in c.dims])
    array = array.rename({array.dims[0]: dim}).assign_coords({name: (dim, labels)})
    is_repeated, is_after = _against(array[name].values, known)
    late, repeated = (
        array[name].values[which] for which in (~is_after & ~is_repeated, is_repeated)
    )
    array = array[is_after & ~is_repeated]
    if len(array):
        array = one_step_a_date(
            replace(panel, array=array, labels_name=name), np.empty(0, int), known
        ).array
    return Arrivals(
        array if "bands" in watch.attrs else array.expand_dims("_band", 1), late, repeated
    )


def _with_time(watch: xr.Dataset, data: Any, dims: tuple[Hashable, ...]) -> tuple[Any, bool]:
    """One date becomes a panel of one step. Also whether the steps have labels."""
    dim, name = watch.attrs["dim"], watch.attrs["time_coordinate"]
    if isinstance(data, xr.DataArray | xr.Dataset):
        if dim not in data.dims:
            time = {name: (dim, np.atleast_1d(data[name].values))} if name in data.coords else {}
            data = data.drop_vars(time).expand_dims(dim).assign_coords(time)
        is_dated = name in data.coords and data[name].dtype.kind in "Mmiuf"
        return data.sortby(name) if is_dated else data, name in data.coords
    if isinstance(data, pd.Series) and dims and data.name is not None and len(data) > 1:
        data = data.to_frame().T.infer_objects()  # a row of a table
    if isinstance(data, pd.Series | pd.DataFrame) or hasattr(data, "get_columns"):
        is_dated = isinstance(getattr(data, "index", None), pd.DatetimeIndex)
        return data.sort_index(kind="stable") if is_dated else data, True
    values: Any = (
        data if isinstance(data, da.Array) else np.ma.filled(np.ma.asarray(data, float), np.nan)
    )
    if values.ndim - len(dims) not in (0, 1):
        raise InputError(
            f"the new data has the shape {values.shape}: it needs the watch's series "
            f"({listed(dims) or 'one'}), with time first if there are several dates"
        )
    return xr.DataArray(
        values[None] if values.ndim == len(dims) else values, dims=(dim, *dims)
    ), False


def _against(labels: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each is among the `known`, and whether it is later than all."""
    is_repeated = np.asarray(pd.Index(labels).isin(known))
    if times.comparable(known) is None:
        return is_repeated, ~is_repeated
    try:
        if (labels.dtype.kind == "M") != (known.dtype.kind == "M"):
            raise TypeError
        margin = (
            OVERPASS
            if known.dtype.kind == "M" and np.median(np.diff(known)) > 9 * OVERPASS
            else None
        )
        return is_repeated, labels > (known[-1] if margin is None else known[-1] + margin)
    except TypeError as error:
        raise InputError(
            f"the new times, as {times.spelled(labels[0])}, are of another kind than the watch's, "
            f"as {times.spelled(known[-1])}"
        ) from error


def _on_grid(array: xr.DataArray, watch: xr.Dataset, dims: tuple[Hashable, ...]) -> xr.DataArray:
    """A part of the watch's grid has gaps for the rest."""
    if set(array.dims[1:]) != set(dims):
        raise _another_grid(f"has the dimensions {listed(array.dims[1:])}, and not {listed(dims)}")
    array = array.transpose(array.dims[0], *dims)
    ours, theirs = (_crs(data, watch) for data in (watch, array))
    if ours is not None and theirs is not None and ours != theirs:
        raise _another_grid(f"has the CRS {theirs.name}, and not {ours.name}")
    for dim in dims:
        if dim not in array.indexes or dim not in watch.indexes:
            if array.sizes[dim] != watch.sizes[dim]:
                raise _another_grid(
                    f"has {array.sizes[dim]} values of {dim!r}, not {watch.sizes[dim]}"
                )
            continue
        wanted, given = watch.indexes[dim], array.indexes[dim]
        if wanted.equals(given):
            continue
        near: dict[str, Any] = {}
        if wanted.dtype.kind == "f" and len(wanted) > 1 and wanted.is_unique:
            near = {"method": "nearest", "tolerance": abs(np.diff(wanted)).min() / 100}
        order = wanted.argsort()
        found = wanted[order].get_indexer(given, **near)
        if (found < 0).any():
            raise _another_grid(f"has {dim} = {given[found < 0][0]}, which the watch has not")
        if near and (abs(np.diff(found)) != 1).any():
            raise _another_grid(f"has other steps of {dim!r}")
        if dim == watch.attrs.get("bands") and len(given) < len(wanted):
            raise _another_grid(f"lacks the bands {listed(wanted.difference(given))}")
        array = array.assign_coords({dim: wanted[order][found]}).reindex({dim: wanted})
    return array


def _crs(data: xr.Dataset | xr.DataArray, watch: xr.Dataset) -> Any:
    mapping = data.coords.get(watch.attrs.get("input_grid_mapping", "spatial_ref"))
    if mapping is None or "crs_wkt" not in mapping.attrs:
        return None
    try:
        import pyproj
    except ImportError:
        return None
    return pyproj.CRS(mapping.attrs["crs_wkt"])


def _another_grid(reason: str) -> InputError:
    return InputError(
        f"the new data is on another grid: it {reason}. Put it on the watch's, "
        "or start another watch"
    )
