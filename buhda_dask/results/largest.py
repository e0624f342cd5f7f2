"""Each series' largest change, and the planes that a raster of it has."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..inputs import times
from .assemble import OF_A_CHANGE, labels_at, with_date_encoding
from .view import View

_SIGNS = {None: 0, "up": 1, "down": -1}


def largest(view: View, direction: str | None) -> xr.Dataset:
    if direction not in tuple(_SIGNS):
        raise InputError(f'direction must be "up", "down" or None, not {direction!r}')
    result, dim = view.result, view.row_dim
    columns = _columns(view)
    jump = columns["jump"]
    size = (jump * _SIGNS[direction] if direction else abs(jump)).fillna(0)
    if not view.is_each:
        size = size.where(result["changed"].variable & (columns["position"] >= 0), 0)
    picked = {
        name: xr.apply_ufunc(
            partial(_at_largest, none=-1 if name in ("position", "row") else np.nan),
            *(size, column),
            input_core_dims=[[dim], [dim]],
            dask="parallelized",
            output_dtypes=[column.dtype],
            dask_gufunc_kwargs={"allow_rechunk": True},
            keep_attrs=False,
        )
        for name, column in columns.items()
    }
    if not view.is_each:
        for name in ("time_before", "time_after"):
            dates = labels_at(result[name].values, picked["row"].data)
            picked[name] = xr.Variable(view.series_dims, dates)
    out = result[[n for n in ("changes_found", "scale", "status") if n in result]]
    mapping = {k: v for k, v in result["status"].attrs.items() if k == "grid_mapping"}
    for name in (name for name in OF_A_CHANGE if name in picked):
        known = result[name if name in result else "segment_slope"].attrs
        out[name] = picked[name].dims, picked[name].data, known | mapping
    out.attrs = {k: v for k, v in result.attrs.items() if k != "buhda_format"}
    return with_date_encoding(out, result)


def _columns(view: View) -> dict[str, xr.Variable]:
    """Each variable over the changes, and perhaps the series."""
    result, dim = view.result, view.row_dim
    if view.is_each:
        return {name: result[name].variable for name in OF_A_CHANGE}
    positions = result["position"].values
    table = {"position": positions, "row": np.arange(len(positions))}
    if "strength" in result:
        table["strength"] = result["strength"].values
    columns = {name: _by_row(view, values) for name, values in table.items()}
    if "segment_slope" in result:
        view.require_whole("segment")
        slopes = result["segment_slope"].variable
        later = np.arange(1, len(slopes))
        later = later if view.is_grouped else result["segment_start"].values.searchsorted(positions)
        columns["slope_after"] = xr.Variable((dim, *slopes.dims[1:]), slopes.data[later])
    return columns | {"jump": result["jump"].variable}


def _by_row(view: View, values: np.ndarray) -> xr.Variable:
    """A column of the table of changes, along the rows of `jump`."""
    if not view.is_grouped:
        return xr.Variable("change", values)
    sizes, cells = view.result.sizes, (view.regions(), view.rows())
    table = np.full((sizes["region"] + 1, sizes["ordinal"]), -1, values.dtype)
    table[cells] = values
    found: xr.Variable = xr.apply_ufunc(
        table.__getitem__,
        view.series_region().variable,
        output_core_dims=[["ordinal"]],
        dask="parallelized",
        output_dtypes=[values.dtype],
        dask_gufunc_kwargs={"output_sizes": {"ordinal": sizes["ordinal"]}},
    )
    return found


def _at_largest(size: np.ndarray, values: np.ndarray, none: float) -> np.ndarray:
    missing = {"M": "NaT", "m": "NaT", "O": "", "T": "", "U": ""}.get(values.dtype.kind, none)
    out = np.full(size.shape[:-1], missing, values.dtype)
    if size.shape[-1]:
        row = size.argmax(axis=-1)[..., None]
        chosen = np.take_along_axis(np.broadcast_to(values, size.shape), row, axis=-1)[..., 0]
        np.copyto(out, chosen, where=size.max(axis=-1) > 0)
    return out


def largest_planes(view: View, direction: str | None) -> xr.DataArray:
    """(plane, series…): the date as a number, the jump and the strength. NaN for no change."""
    found = largest(view, direction)
    numbers, name = _date_numbers(view)
    date = found["position"].copy(data=labels_at(numbers, found["position"].data))
    planes = {name: date} | {n: found[n] for n in ("jump", "strength") if n in found}
    return xr.Dataset(planes).to_dataarray("plane").astype(numbers.dtype)


def _date_numbers(view: View) -> tuple[np.ndarray, str]:
    """In float32 where that tells the steps apart. A decimal year stays within its own day."""
    labels = times.comparable(view.labels)
    if labels is None or labels.dtype.kind in "mb":
        return np.arange(len(view.labels), dtype=np.float32), "date (step)"
    if labels.dtype.kind in "iuf":
        return _narrowest(labels.astype(np.float64)), "date"
    if times.is_cftime(labels):
        days = np.array([d.replace(hour=0, minute=0, second=0, microsecond=0) for d in labels])
        following = days + datetime.timedelta(days=1)
    else:
        if zone := view.result.attrs.get("time_zone"):
            labels = pd.DatetimeIndex(labels, tz="UTC").tz_convert(zone).tz_localize(None).values
        days = labels.astype("M8[D]")
        following = days + np.timedelta64(1, "D")
    years = _narrowest(times.decimal_years(labels))
    start, end = times.decimal_years(days), times.decimal_years(following)
    years = np.where((years <= start) & (start % 1 > 0), np.nextafter(years, np.inf), years)
    return np.where(years >= end, np.nextafter(years, -np.inf), years), "date (decimal year)"


def _narrowest(numbers: np.ndarray) -> np.ndarray:
    gaps = np.diff(np.unique(numbers))
    rounding = np.spacing(np.float32(abs(numbers).max()))
    is_exact = (numbers.astype(np.float32) == numbers).all()
    return numbers.astype(np.float32) if is_exact or rounding < np.median(gaps) / 10 else numbers
