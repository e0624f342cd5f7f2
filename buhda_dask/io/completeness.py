"""Whether a stored result has all its chunks. zarr reads a missing chunk as its fill value."""

from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from ..forms import SEASONAL_CODES
from ..model.usable import Status, is_used
from ..results.schema import labels_at
from ..results.view import View
from .places import Place

# An empty group, in a store that was written with every chunk. An attribute would not do: xarray
# copies those to other stores, from which it leaves out the chunks that hold only the fill value.
MANIFEST = "buhda_manifest"

_FEW = 16  # so small a tree may start every node at 0


def arrays_with_missing_chunks(place: Place) -> set[str]:
    """Return the names of a stored result's arrays that are absent, in whole or in part."""
    group = zarr.open_group(place.url, mode="r", **place.zarr_options)
    arrays: Any = dict(group.arrays())
    expected: Any = group[MANIFEST].attrs["arrays"] if has_manifest(place) else arrays
    return {
        name
        for name in expected
        if name not in arrays
        or (arrays[name].size and arrays[name].nchunks_initialized < arrays[name].nchunks)
    }


def has_manifest(place: Place) -> bool:
    return (place / MANIFEST / "zarr.json").exists()


def is_consistent(result: xr.Dataset) -> bool:
    """Whether the variables agree, as they would not with a chunk of NaN or of 0 in any."""
    view = View(result)
    maps = [*_of_any_map(result), *(_of_each(view) if view.is_each else _of_shared(result))]
    checks = xr.Dataset({str(k): check.all() for k, check in enumerate(maps)}).compute()
    return all(_of_tables(view)) and all(checks.values())


def _of_any_map(result: xr.Dataset) -> Iterator[xr.DataArray]:
    used = is_used(result["status"])
    yield (used == (result["scale"] > 0)) & (result["status"] <= max(Status))
    for name in ("coefficient", "initial_level", "initial_slope"):
        if name in result:
            yield ~used | result[name].notnull()
    if "series_region" in result:
        yield ~used | (result["series_region"] >= 0)


def _of_each(view: View) -> Iterator[xr.DataArray]:
    result = view.result
    position, before, after = (result[n] for n in ("position", "time_before", "time_after"))
    found = position > 0
    yield (position != 0) & (result["jump"] != 0)
    if not view.is_cut("ordinal"):
        yield found.sum("ordinal") == result["changes_found"]
    for name in ("jump", "strength", "slope_after", "level_before"):
        if name in result and not (view.is_watch and name == "level_before"):  # a state may lack it
            yield found == result[name].notnull()
    if "form" in result:
        yield (found == (result["form"] > 0)) & (found == (result["duration"] > 0))
        yield result["duration"] != 0
    if "level_sign" in result:
        is_seasonal = result["form"].isin(SEASONAL_CODES)
        yield ~found | is_seasonal | (result["level_sign"] == np.sign(result["jump"]))
    if "recovery_time" in result:
        yield found == (result["recovery_time"] > 0)
    if "cycle_change" in result:
        yield found == result["cycle_change"].notnull()
    if after.dtype.kind in "OUT":
        yield (found == (before != "")) & (found == (after != ""))
    else:
        yield (found == (before < after)) & (found == after.notnull())
    if not view.is_cut(view.dim):
        if before.dtype.kind in "iufMm":
            yield ~found | (before >= labels_at(view.labels, np.array(0)))
        yield ~found | (after == after.copy(data=labels_at(view.labels, position.data)))
        if "time_end" in result:
            end = labels_at(view.labels, (position + result["duration"] - 1).clip(-1).data)
            yield ~found | (result["time_end"] == after.copy(data=end))


def _of_shared(result: xr.Dataset) -> Iterator[xr.DataArray]:
    means, jump = result["segment_mean"], result["jump"]
    yield (result["status"] != Status.USED) | means.notnull().any("segment")
    if len(means) != len(jump) + 1 or "selected" in result.attrs:
        return
    steps = means.data[1:] - means.data[:-1]
    if "segment_slope" in result:
        slopes = result["segment_slope"].data
        steps = steps + slopes[1:] + slopes[:-1]
    else:
        rounding = 1e-5 * (abs(means.data[1:]) + abs(means.data[:-1]))
        yield ~jump.copy(data=abs(steps - jump.data) > rounding)
    yield jump.copy(data=np.isnan(steps)) == jump.isnull()


def _of_tables(view: View) -> Iterator[bool]:
    """Of the variables that are small enough to load."""
    result = view.result
    for name, index in result.indexes.items():
        yield not index.hasnans and (len(index) < 2 or index.nunique() > 1 or name == view.dim)
    labels = pd.Index(result[result.attrs["time_coordinate"]].values)
    yield view.is_cut(view.dim) or (not labels.hasnans and labels.nunique() > 1)
    for name in (
        "design",
        "elapsed",
        "cycles",
        "tree_u",
        "tree_v",
        "tree_w",
        "tree_l2",
        "tree_linf",
    ):
        if name in result and result[name].size > _FEW:
            yield bool(result[name].fillna(0).any())
    if view.is_grouped and not view.is_cut("region", "segment", "ordinal"):
        yield from _of_groups(view)
    if view.is_each or not result.sizes["change"]:
        return
    for name in ("position", "position_low", "position_high", "duration", "segment_onset"):
        yield name not in result or bool((result[name] > 0).all())
    for name in ("l2", "linf", "strength", "explained", "path_explained"):
        yield name not in result or bool(result[name].notnull().any())
    yield bool((result["kind"] != "").all())
    yield bool((result["segment_start"].values[..., 1:] > 0).all())
    yield view.is_grouped or pd.Index(result["time_before"].values).is_unique
    if "time_end" in result and not view.is_cut(view.dim):
        yield bool(
            ((result["time_end"] == result["time_after"]) == (result["duration"] == 1)).all()
        )
    yield view.was_resized(view.dim) or view.dates_fit_positions()


def _of_groups(view: View) -> Iterator[bool]:
    result = view.result
    regions = view.regions()
    rows = view.rows()
    yield bool((result["segment_start"].values[regions, rows + 1] == result["position"]).all())
    for column in (rows, result["time_before"].values):
        yield pd.MultiIndex.from_arrays([regions, column]).is_unique
    own = {str(n): v.values for n, v in result.items() if str(n).startswith("region_")}
    corners = [values for name, values in own.items() if name.startswith("region_start_")]
    yield not corners or pd.MultiIndex.from_arrays(corners).is_unique
    yield all(pd.notna(values).any() for values in own.values())
    used = result["series_region"].where(result["status"] == Status.USED, -1)
    counts = da.histogram(da.asarray(used.data), np.arange(result.sizes["region"] + 1))[0]
    yield bool((counts.compute() <= own["region_series_used"]).all())
