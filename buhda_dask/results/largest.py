"""Each series' largest change, and the planes that a raster of it has."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..inputs import times
from .assemble import OF_A_CHANGE, labels_at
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
        size = size.where(result["changed"].variable, 0)
    picked = {
        name: xr.apply_ufunc(
            partial(_at_largest, none=-1 if name in ("position", "before") else np.nan),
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
        for name, index in (("time_before", "before"), ("time_after", "position")):
            picked[name] = xr.Variable(view.series_dims, labels_at(view.labels, picked[index].data))
    out = result[[n for n in ("changes_found", "scale", "status") if n in result]]
    mapping = {k: v for k, v in result["status"].attrs.items() if k == "grid_mapping"}
    for name in (name for name in OF_A_CHANGE if name in picked):
        known = result[name if name in result else "segment_slope"].attrs
        out[name] = picked[name].dims, picked[name].data, known | mapping
    out.attrs = {k: v for k, v in result.attrs.items() if k != "buhda_format"}
    return out


def _columns(view: View) -> dict[str, xr.Variable]:
    """Each variable over the changes, and perhaps the series."""
    result, dim = view.result, view.row_dim
    if view.is_each:
        return {name: result[name].variable for name in OF_A_CHANGE}
    positions = result["position"].values
    # Steps without data may lie between a change's two labels.
    steps = pd.Series(np.arange(len(view.labels)), view.labels)
    steps = steps[~steps.index.duplicated()]
    table = {"position": positions, "before": steps.loc[result["time_before"].values].to_numpy()}
    if "strength" in result:
        table["strength"] = result["strength"].values
    columns = {name: _by_row(view, values) for name, values in table.items()}
    if "segment_slope" in result:
        slopes = result["segment_slope"].variable
        later = np.arange(1, len(slopes))
        later = later if view.is_grouped else np.searchsorted(view.edges, positions)
        columns["slope_after"] = xr.Variable((dim, *slopes.dims[1:]), slopes.data[later])
    return columns | {"jump": result["jump"].variable}


def _by_row(view: View, values: np.ndarray) -> xr.Variable:
    """A column of the table of changes, along the rows of `jump`."""
    if not view.is_grouped:
        return xr.Variable("change", values)
    sizes = view.result.sizes
    table = np.full((sizes["region"] + 1, sizes["ordinal"]), -1, values.dtype)
    table[view.regions(), view.rows()] = values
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
    missing = {"M": "NaT", "m": "NaT", "O": ""}.get(values.dtype.kind, none)
    out = np.full(size.shape[:-1], missing, values.dtype)
    if size.shape[-1]:
        row = size.argmax(axis=-1)[..., None]
        chosen = np.take_along_axis(np.broadcast_to(values, size.shape), row, axis=-1)[..., 0]
        np.copyto(out, chosen, where=size.max(axis=-1) > 0)
    return out


def largest_planes(view: View, direction: str | None) -> xr.DataArray:
    """(plane, series…): the date as a number, the jump and the strength. NaN for no change."""
    found, labels = largest(view, direction), times.comparable(view.labels)
    if labels is not None and (labels.dtype.kind == "M" or times.is_cftime(labels)):
        numbers, name = times.decimal_years(labels), "date (decimal year)"
    elif labels is not None and labels.dtype.kind in "iuf":
        numbers, name = labels.astype(float), "date"
    else:
        numbers, name = np.arange(len(view.labels), dtype=float), "date (step)"
    date = found["position"].copy(data=labels_at(numbers, found["position"].data))
    planes = {name: date} | {n: found[n] for n in ("jump", "strength") if n in found}
    return xr.Dataset(planes).to_dataarray("plane")
