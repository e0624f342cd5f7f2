"""A result's fitted signal, lazily, in the input's shape."""

import json

import dask.array as da
import numpy as np
import xarray as xr

from .._errors import InputError
from ..forms import FORMS
from ..forms.form import recovered
from ..forms.season import first_harmonic
from .view import View

_VALUES = 2**23  # a chunk


def fitted(view: View, full: bool) -> xr.DataArray:
    """Return the fitted values under the input's name, coordinates and order of dimensions."""
    result = view.result
    signal = fitted_signal(view, full)
    dims = signal.dims
    coords = {name: c for name, c in result.coords.items() if set(c.dims) <= set(dims)}
    known = result["jump"].attrs
    attrs = {key: known[key] for key in ("units", "grid_mapping") if key in known}
    array = xr.DataArray(signal.data, coords, dims, result.attrs.get("input_name"), attrs)
    array = array.transpose(*json.loads(result.attrs["input_dims"]), missing_dims="ignore")
    renamed = {f"input_{n}": n for n in json.loads(result.attrs.get("renamed", "[]"))}
    return array.rename({k: n for k, n in renamed.items() if k in (*array.coords, *array.dims)})


def fitted_signal(view: View, full: bool) -> xr.Variable:
    """Time first. `full` adds the season, trend and confounds."""
    if not view.has_fit:
        raise InputError(
            "a watch's alerts and a result that was masked with where hold no fit: call fitted on "
            "a whole result, or on what its select returns"
        )
    view = view.whole_fit()
    result = view.result
    dims = (*view.band_dims, *view.series_dims)
    status = da.asarray(result["status"].data)
    rows = max(_VALUES // int(np.prod(status.chunksize)), 1)
    steps = xr.Variable(view.dim, da.arange(len(view.labels), chunks=rows))
    signal = _own_lines(view, steps, full) if view.is_each else _shared_segments(view, steps)
    if full and result.attrs.get("regressors"):
        view.require_whole("regressor")
        if "coefficient" not in result:
            raise InputError("this result was made before seasons were kept: run detect again")
        if "design" not in result.variables:
            raise InputError("clipping dropped this result's design: use select(where=...) instead")
        design = result["design"].variable
        coefficient = result["coefficient"].variable
        product = da.tensordot(
            da.from_array(design.values, (rows, -1)),
            da.asarray(coefficient.transpose("regressor", *dims).data),
            1,
        )
        signal = signal + xr.Variable((view.dim, *dims), product)
    return signal.transpose(view.dim, *dims)


def _elapsed(view: View, steps: xr.Variable) -> xr.Variable:
    return view.result["elapsed"].variable.chunk(steps.chunksizes)


def _own_lines(view: View, steps: xr.Variable, full: bool) -> xr.Variable:
    view.require_whole("ordinal")
    result = view.result
    elapsed = _elapsed(view, steps)
    slope = result["initial_slope"].variable
    signal = elapsed * slope + result["initial_level"].variable
    times = result["elapsed"].values
    for k in range(result.sizes["ordinal"]):
        own = {
            name: v.variable[{"ordinal": k}] for name, v in result.items() if "ordinal" in v.dims
        }
        position, after = own["position"], own["slope_after"]
        before = _look_up(times, position - 1)
        end = _look_up(times, position + own["duration"] - 1)
        progress = (elapsed - before) / (end - before).clip(1e-300)
        change = own["jump"] * _profile(own["form"], progress, is_seasonal=False)
        fading = own["recovery_time"] < np.inf
        since = (elapsed - end).clip(0)
        since = recovered(since, own["recovery_time"].where(fading, 1)).where(fading, since)
        change = change + since * (after - slope)
        if full and "cycle_change" in own:
            waves = xr.Variable((view.dim, "wave"), first_harmonic(result["cycles"].values))
            cycle = (waves.chunk(steps.chunksizes) * own["cycle_change"]).sum("wave")
            change = change + cycle * _profile(own["form"], progress, is_seasonal=True)
        signal = signal + change.where((steps >= position) & (position >= 0), 0)
        slope = after.where(~fading, slope)
    return signal


def _profile(codes: xr.Variable, progress: xr.Variable, is_seasonal: bool) -> xr.Variable:
    """Return each change's profile if it is of the season, or of the level; and otherwise 0."""
    forms = [form for form in FORMS.values() if form.is_seasonal == is_seasonal]
    return sum((form.profile(progress) * (codes == form.code) for form in forms), progress * 0)


def _look_up(table: np.ndarray, index: xr.Variable) -> xr.Variable:
    indices = da.asarray(index.data)
    meta = np.empty((0,) * indices.ndim, table.dtype)
    return xr.Variable(index.dims, indices.map_blocks(table.__getitem__, meta=meta))


def _shared_segments(view: View, steps: xr.Variable) -> xr.Variable:
    result = view.result
    signal = _at_steps(view, result["segment_mean"].variable, steps)
    if "segment_slope" not in result:
        return signal
    slopes = result["segment_slope"].variable
    totals = np.append(0, np.cumsum(result["elapsed"].values))
    inner = view.positions_by_region()
    edges = np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, len(view.labels)))
    middles = np.diff(totals[edges]) / np.maximum(np.diff(edges), 1)
    region = view.series_region().variable
    middle = xr.Variable.concat([_look_up(column, region) for column in middles.T], "segment")
    offsets = _at_steps(view, slopes * middle, steps)
    return signal - offsets + _at_steps(view, slopes, steps) * _elapsed(view, steps)


def _at_steps(view: View, by_segment: xr.Variable, steps: xr.Variable) -> xr.Variable:
    values = da.asarray(by_segment.transpose("segment", *view.series_dims).data).rechunk({0: -1})
    axes = tuple(range(1, values.ndim))
    region = da.asarray(view.series_region().data)
    spread = da.blockwise(
        _block_at_steps,
        (0, *axes),
        *(steps.data, (0,)),
        *(values, (values.ndim, *axes)),
        *(region, axes[: region.ndim]),
        *(da.from_array(view.positions_by_region(), chunks=-1), (-1, -2)),
        *(da.from_array(view.durations_by_region(), chunks=-1), (-1, -2)),
        concatenate=True,
        meta=np.empty((0,) * values.ndim),
    )
    return xr.Variable((view.dim, *view.series_dims), spread)


def _block_at_steps(
    steps: np.ndarray,
    means: np.ndarray,
    region: np.ndarray,
    positions: np.ndarray,
    durations: np.ndarray,
) -> np.ndarray:
    """During a ramp, between the last segment's value and the next's."""
    present, inverse = np.unique(region, return_inverse=True)
    segments = np.stack([np.searchsorted(positions[r], steps, side="right") for r in present], 1)
    starts, lengths = (
        np.pad(table, ((0, 0), (1, 0)), constant_values=first)[present, segments]
        for table, first in ((positions, 0), (durations, 1))
    )
    to_go = np.maximum(1 - (steps[:, None] - starts + 1) / lengths, 0)
    is_one = len(present) == 1
    columns = np.zeros((1,) * (means.ndim - 1), int) if is_one else inverse.reshape(means.shape[1:])

    def at(rows: np.ndarray) -> np.ndarray:
        if is_one:
            return np.asarray(means[rows[:, 0]])
        return np.take_along_axis(means, rows[:, columns], axis=0)

    values = at(segments)
    moving = np.flatnonzero(to_go.any(axis=1))
    share = to_go[moving][:, columns]
    now = values[moving]
    values[moving] = np.where(share > 0, now + share * (at(segments[moving] - 1) - now), now)
    return values
