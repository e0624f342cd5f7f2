"""Every series' changes in one layout, whichever call found them.

A *column* is a variable over the result's rows of changes and its series. A change's `position`
is -1 in a series that took no part in it.
"""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..forms import FORMS, NO_CHANGE
from .masked import PADDING
from .schema import labels_at
from .view import TIMES, WHOLE, View

Columns = dict[str, xr.Variable]

_NONE = PADDING | {"row": -1}
_LEAST = 1e-20  # times its size: the rank of a dip that is passed over


def columns_of(view: View, in_every_series: bool = False) -> Columns:
    """With `in_every_series`, a shared change has its position in all series, changed or not."""
    result = view.result
    if view.is_each:
        names = (str(name) for name in result.data_vars if not str(name).startswith(WHOLE))
        return {name: result[name].variable for name in names if "ordinal" in result[name].dims}
    positions = result["position"].values
    columns = {name: _by_row(view, own.values) for name, own in view.table_columns().items()}
    if not in_every_series:
        columns["position"] = xr.where(result["changed"].variable, columns["position"], -1)
    columns["form"] = columns["form"].clip(NO_CHANGE).astype(np.uint8)
    if not view.is_cut("segment"):
        later = np.arange(1, result.sizes["segment"])
        later = later if view.is_grouped else result["segment_start"].values.searchsorted(positions)
        for name, source, rows in (
            ("level_before", "segment_mean", later - 1),
            ("slope_after", "segment_slope", later),
        ):
            if source in result:
                values = result[source].variable
                columns[name] = xr.Variable((view.row_dim, *values.dims[1:]), values.data[rows])
    return columns | {"jump": result["jump"].variable}


def _by_row(view: View, values: np.ndarray) -> xr.Variable:
    """Lay a column of the table of changes along the rows of `jump`."""
    if not view.is_grouped:
        return xr.Variable("change", values)
    sizes = view.result.sizes
    cells = (view.regions(), view.rows())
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


def looked_up(table: np.ndarray, index: xr.Variable) -> xr.Variable:
    """Return the table's value at each index, or a missing value at -1."""
    return xr.Variable(index.dims, labels_at(table, index.data))


def in_band(view: View, column: xr.Variable, band: Any) -> xr.Variable:
    """Return the chosen band of a column, or its first."""
    index = 0 if band is None else list(map(str, view.band_names or ())).index(str(band))
    return column.isel(dict.fromkeys(view.band_dims, index))


def has_form(columns: Columns, is_wanted: Any) -> xr.Variable:
    """Mark the changes whose `Form` passes a test."""
    codes = [code for code, form in FORMS.items() if is_wanted(form)]
    return sum((columns["form"] == code for code in codes), columns["form"] * 0) > 0


def signs_of(view: View, band: Any) -> xr.Variable:
    """Return 1 where the level rises, and -1 where it falls.

    It is 0 where only the season changes, and for several bands of which none is chosen.
    """
    is_told = band is not None or len(view.band_names or ()) < 2
    return in_band(view, view.level_signs(), band) * np.int8(is_told)


def ranks_of(view: View, columns: Columns, band: Any, pick: str) -> xr.Variable:
    """Return a number that is largest for the change to pick, and 0 where there is no change.

    Over several bands, a change's size is its length in noise scales. A change that heals is passed
    over where one that lasts is stronger, however deep it is.
    """
    position = columns["position"]
    dim = view.row_dim
    if pick != "largest":
        return (position + 1.0 if pick == "last" else 1 / (abs(position) + 1.0)).where(
            position >= 0, 0
        )
    if band is None and view.band_dims:
        sizes = ((columns["jump"] / view.result["scale"].variable) ** 2).sum(view.band_dims) ** 0.5
    else:
        sizes = abs(in_band(view, columns["jump"], band))
    sizes = (sizes.fillna(0).astype(float) + 1e-200).where(position >= 0, 0)
    if not view.is_each or not sizes.sizes[dim]:
        return sizes
    heals = has_form(columns, lambda form: form.heals)
    strength = columns["strength"].fillna(0)
    lasting = strength.where((position >= 0) & ~heals, 0).max(dim)
    return sizes.where(~heals | (strength > lasting), sizes * _LEAST)


def along_rows(
    function: Any, view: View, *columns: xr.Variable, dtype: Any, size: int
) -> xr.Variable:
    """Apply a function to arrays whose last axis is the rows, which gives `size` rows."""
    found: xr.Variable = xr.apply_ufunc(
        function,
        *columns,
        input_core_dims=[[view.row_dim]] * len(columns),
        output_core_dims=[["new_row"]],
        dask="parallelized",
        output_dtypes=[dtype],
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": {"new_row": size}},
        keep_attrs=False,
    )
    found = found.transpose(
        "new_row", "wave", *view.band_dims, *view.series_dims, missing_dims="ignore"
    )
    return xr.Variable((view.row_dim, *found.dims[1:]), found.data)


def gathered(view: View, columns: Columns, ranks: xr.Variable, size: int) -> Columns:
    """Return each series' `size` changes of the highest rank, with their dates, in that order."""
    out = {}
    for name, column in columns.items():
        at_best = partial(_at_best, size=size, none=_NONE.get(name, np.nan))
        out[name] = along_rows(at_best, view, ranks, column, dtype=column.dtype, size=size)
    for name in (name for name in TIMES if not view.is_each and name in view.result):
        out[name] = looked_up(view.result[name].values, out["row"])
    return out


def _at_best(ranks: np.ndarray, values: np.ndarray, size: int, none: Any) -> np.ndarray:
    missing = {"M": "NaT", "m": "NaT", "O": "", "T": "", "U": "", "b": False}
    shape = np.broadcast_shapes(ranks.shape, values.shape)
    out = np.full((*shape[:-1], size), missing.get(values.dtype.kind, none), values.dtype)
    # Most series have no change, and need no sorting.
    own = np.nonzero(np.broadcast_to(ranks.any(axis=-1), shape[:-1])[None])
    ranks, values = (np.broadcast_to(part, shape)[None][own] for part in (ranks, values))
    rows = np.argsort(-ranks, axis=-1, kind="stable")[:, :size]
    is_change = np.take_along_axis(ranks, rows, axis=-1) > 0
    target = out[None, ..., : rows.shape[1]]
    target[own] = np.where(is_change, np.take_along_axis(values, rows, axis=-1), target[own])
    return out


def are_best(view: View, ranks: xr.Variable, groups: xr.Variable) -> xr.Variable:
    """Mark each series' change of the highest rank in each group of its rows."""
    return along_rows(_are_best, view, ranks, groups, dtype=bool, size=ranks.sizes[view.row_dim])


def _are_best(ranks: np.ndarray, groups: np.ndarray) -> np.ndarray:
    ranks, groups = (part[None] for part in np.broadcast_arrays(ranks, groups))
    out = ranks > 0
    own = np.nonzero(out.sum(axis=-1) > 1)
    order = np.lexsort((-ranks[own], groups[own]), axis=-1)
    in_order = np.take_along_axis(groups[own], order, axis=-1)
    is_first = np.ones(order.shape, bool)
    np.put_along_axis(is_first, order[:, 1:], in_order[:, 1:] != in_order[:, :-1], axis=-1)
    out[own] &= is_first
    return np.asarray(out[0])
