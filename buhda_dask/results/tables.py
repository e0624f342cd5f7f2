"""A result's small tables: its dates of change, its path and its tree."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..inputs.times import is_cftime
from .view import TIMES, View

_COLUMNS = (
    *("group", "position", "time_before", "time_after", "position_low", "position_high"),
    *("kind", "l2", "linf", "strength", "duration", "time_end", "explained", "significant", "of"),
)


def as_frame(columns: dict[str, Any], result: xr.Dataset) -> pd.DataFrame:
    """Return a table whose dates are in the time zone of the result's input."""
    table = pd.DataFrame({name: _plain(np.asarray(v)) for name, v in columns.items()})
    if zone := result.attrs.get("time_zone"):
        for name in table.columns.intersection([*TIMES, "time_confirmed"]):
            table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(zone)
    return table


def _plain(values: np.ndarray) -> np.ndarray:
    return values.astype(object) if values.dtype.kind in "UT" or is_cftime(values) else values


def table_of(view: View, series: int = 0) -> pd.DataFrame:
    """Return a row for each date of change, with the names of up to so many `series`."""
    columns = (
        _counts_by_date(view)
        if view.is_each
        else {name: view.result[name].values for name in _COLUMNS if name in view.result}
    )
    table = as_frame(columns, view.result)
    starts = [str(name) for name in view.result if str(name).startswith("region_start_")]
    for name in sorted(starts, key=partial(_series_order, view), reverse=True):
        table.insert(1, name.removeprefix("region_"), view.result[name].values[view.regions()])
    if (states := view.states_at(table["position"].to_numpy())) is not None:
        table["state"] = states
    if series and not view.is_each:
        table["n_changed"], table["series"] = _leading_series(view, series)
    return table.rename_axis("change")


def _counts_by_date(view: View) -> dict[str, np.ndarray]:
    """Of the series that changed, a chunk at a time."""
    first = view.of_band(0)
    labels = _labels_of_changes(view) if view.is_cut(view.dim) else view.labels
    codes = da.asarray((3 * first.result["position"].variable + first.level_signs() + 1).data)
    counts = da.histogram(codes, np.arange(3 * len(labels) + 1) - 0.5)[0].compute()
    counts = counts.reshape(len(labels), 3)
    at = np.flatnonzero(counts.any(axis=1))
    columns = {"position": at, "time_after": labels[at], "n_changed": counts[at].sum(axis=1)}
    by_direction = {"n_down": counts[at, 0], "n_up": counts[at, 2]}
    return columns if view.band_dims else columns | by_direction


def _labels_of_changes(view: View) -> np.ndarray:
    """By position, from the maps: it holds the steps on which any series changed."""
    position, after = (view.result[name].values for name in ("position", "time_after"))
    labels = np.zeros(position.max(initial=0) + 1, after.dtype)
    labels[position[position >= 0]] = after[position >= 0]
    return labels


def _series_order(view: View, name: str) -> int:
    dims = [str(dim).removeprefix("input_") for dim in view.series_dims]
    return dims.index(name.removeprefix("region_start_").removeprefix("input_"))


def _leading_series(view: View, most: int) -> tuple[list[int], list[str]]:
    wanted = ["jump", "changed", "scale"] + ["series_region"] * view.is_grouped
    maps = view.result[wanted].compute()
    sizes = abs(maps["jump"] / maps["scale"]).where(maps["changed"]).values
    sizes = sizes.reshape(len(sizes), maps["scale"].size)
    regions = view.regions() if view.is_grouped else None
    counts, names = [], []
    for k, row in enumerate(view.rows()):
        changed = np.isfinite(sizes[row])
        if regions is not None:
            changed &= maps["series_region"].values.ravel() == regions[k]
        columns = np.flatnonzero(changed)
        counts.append(len(columns))
        leading = columns[np.argsort(-sizes[row, columns], kind="stable")[:most]]
        names.append("; ".join(view.series_names(leading)))
    return counts, names


def path_of(view: View) -> pd.DataFrame:
    """Return a row for each count of changes on the path of `segment`."""
    if "path_position" not in view.result:
        raise InputError("only a result of segment has a path, and only without by")
    positions = [row[row >= 0].tolist() for row in view.result["path_position"].values]
    table = pd.DataFrame({"explained": view.result["path_explained"], "positions": positions})
    return table.set_axis(pd.Index(map(len, positions), name="count"))


def tree_of(view: View) -> pd.DataFrame:
    """Return a row for each merge of the bottom-up tree."""
    if "tree_v" not in view.result:
        raise InputError(
            "this result holds no tree: with by, segment one group on its own to see its tree"
            if view.is_grouped
            else "this result holds no tree, as no series could be used"
        )
    names = ("u", "v", "w", "l2", "linf")
    table = pd.DataFrame({name: view.result[f"tree_{name}"].values for name in names})
    return table.rename_axis("node")
