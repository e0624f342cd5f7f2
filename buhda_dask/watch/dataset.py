"""A watch as a Dataset: each series' state, what is shown of it, and the options."""

import json
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError
from .._tuning import WATCHED_FREEDOM
from ..engine.source import Array
from ..inputs.panel import Panel
from ..results.assemble import labels_at, with_date_encoding
from ..results.georeference import mapping_of, placed
from .dates import Calendar
from .state import DIMS, Rule, State

ALPHA = 0.01
ALERTS = ("quiet", "provisional", "confirmed", "unwatched")
PREFIX = "state_"
_PUBLIC = ("alerts_confirmed",)  # of the state's fields
_MEANINGS = {
    "alert": "the series' latest alert",
    "time_after": "first changed observation",
    "time_confirmed": "the observation at whose arrival the alert was confirmed",
    "jump": "size of the change",
    "strength": "log10 of the odds of the change",
    "alerts_confirmed": "alerts that have been confirmed so far",
    "status": "whether the series is masked",
}


def check_watch(watch: xr.Dataset) -> None:
    if "buhda_state_format" not in watch.attrs:
        raise InputError("this Dataset is not a watch: call .buhda.monitor() on its history first")
    if watch.sizes.get(watch.attrs["dim"]) != watch.attrs["dates_seen"]:
        raise InputError("this watch was cut in time, which its state counts: use the whole one")


def variable_of(field: str) -> str:
    return field if field in _PUBLIC else PREFIX + field


def series_dims(watch: xr.Dataset) -> tuple[Hashable, ...]:
    return watch[variable_of("redness")].dims


def state_of(watch: xr.Dataset) -> dict[str, Array]:
    """With the series' dimensions last, and at least one."""
    dims = series_dims(watch)
    arrays = {name: watch[variable_of(name)].transpose(..., *dims).data for name in State._fields}
    return arrays if dims else {name: array[..., None] for name, array in arrays.items()}


def sample_of(watch: xr.Dataset) -> State:
    """The watch keeps a copy of the sample's state as one table, to spare a read of the whole."""
    rows = watch["sample_state"].values
    blank = State.blank(watch.sizes[PREFIX + "band"], watch.sizes[PREFIX + "term"], rows.shape[1])
    parts = np.split(rows, np.cumsum([math.prod(part.shape[:-1]) for part in blank])[:-1])
    return State(*(a.reshape(b.shape).astype(b.dtype) for a, b in zip(parts, blank, strict=True)))


def rule_of(watch: xr.Dataset) -> Rule:
    attrs = watch.attrs
    sign = {"up": 1, "down": -1}.get(attrs.get("direction", ""), 0)
    # The sum of the odds over all onsets grows by 1 a value, on average, where nothing changes.
    critical = math.log(100 / attrs["alpha"])
    return Rule(critical, float(attrs["outlier_share"]), sign, int(attrs.get("band_index", 0)))


def calendar_of(watch: xr.Dataset) -> Calendar:
    attrs = watch.attrs
    curve = np.array(json.loads(attrs["noise_curve"]))
    return Calendar(tuple(json.loads(attrs["periods"])), float(attrs["usual_step"]), curve)


def times_of(time: xr.DataArray, zone: str | None) -> Panel:
    """A panel of the times alone."""
    array = xr.DataArray(np.zeros(time.shape), {time.name: time.variable}, time.dims)
    return Panel(array, time.name, zone, time.dims)


def as_watch(
    frame: xr.Dataset, dims: tuple[Hashable, ...], state: dict[str, Array], sample: State
) -> xr.Dataset:
    """The `frame` has the coordinates and the attributes, and what is no part of either state."""
    variables: dict[str, xr.Variable] = {}
    for name, array in state.items():
        own = tuple(PREFIX + dim for dim in DIMS.get(name, ()))
        variables[variable_of(name)] = xr.Variable((*own, *dims), array if dims else array[..., 0])
    rows = [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in sample]
    variables["sample_state"] = xr.Variable(("sample_row", "sample"), np.vstack(rows))
    watch = frame.assign(variables)
    watch.attrs["dates_seen"] = watch.sizes[watch.attrs["dim"]]
    watch = watch.assign(_shown(watch))
    mapping = watch.attrs.get("input_grid_mapping")
    for name, meaning in _MEANINGS.items():
        watch[name].attrs = {"long_name": meaning} | ({"grid_mapping": mapping} if mapping else {})
    watch["alert"].attrs |= {
        "flag_values": np.arange(4, dtype="u1"),
        "flag_meanings": " ".join(ALERTS),
    }
    return with_date_encoding(placed(watch), watch)


def grid_mapping(array: xr.DataArray) -> dict[str, Any]:
    return {"input_grid_mapping": name} if (name := mapping_of(array)) else {}


def dated(watch: xr.Dataset, steps: xr.Variable) -> xr.Variable:
    labels = watch[watch.attrs["time_coordinate"]].values
    return xr.Variable(steps.dims, labels_at(labels, steps.data))


def by_band(watch: xr.Dataset, sizes: xr.Variable) -> xr.Variable:
    """Along the input's own dimension of bands, if any."""
    own = PREFIX + "band"
    if "bands" not in watch.attrs:
        return sizes.isel({own: 0})
    return xr.Variable([watch.attrs["bands"] if d == own else d for d in sizes.dims], sizes.data)


def _shown(watch: xr.Dataset) -> dict[str, xr.Variable]:
    own = {name: watch[variable_of(name)].variable for name in State._fields}
    is_raised, has_one = own["is_raised"] > 0, own["alerts_confirmed"] > 0
    is_watched = own["freedom"] >= WATCHED_FREEDOM + watch.sizes[PREFIX + "band"]
    alert = (2 * has_one).where(~is_raised, 1).where(is_watched, 3)
    size = own["size"].where(is_raised, own["confirmed_size"].where(has_one))
    odds = own["log_odds"].where(is_raised, own["confirmed_odds"].where(has_one))
    return {
        "alert": alert.astype(np.uint8),
        "time_after": dated(watch, own["onset"].where(is_raised, own["confirmed_onset"])),
        "time_confirmed": dated(watch, own["confirmed_step"].where(~is_raised, -1)),
        "jump": by_band(watch, size),
        "strength": odds / np.float32(math.log(10)),
        "status": own["redness"].isnull().astype(np.uint8),
    }
