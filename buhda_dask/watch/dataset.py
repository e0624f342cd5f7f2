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
from ..geo.georeference import mapping_of, placed
from ..inputs.panel import Panel
from ..results.conventions import as_cf
from ..results.schema import labels_at, with_date_encoding
from .dates import Calendar
from .state import DIMS, Kind, Rule, State

ALPHA = 0.01
PREFIX = "state_"
BAND, TERM = PREFIX + "band", PREFIX + "term"
MASKED = 1  # in `status`

_PUBLIC = ("alerts_confirmed",)  # of the state's fields
_MEANINGS = {
    "alert": "the series' latest alert",
    "time_after": "first changed observation",
    "time_confirmed": "the observation at whose arrival the alert was confirmed",
    "time_seen": "the series' last value",
    "jump": "size of the change",
    "strength": "log10 of the odds of the change",
    "alerts_confirmed": "alerts that have been confirmed so far",
    "status": "whether the series is masked, has stopped, or is stuck at one value",
}
_FLAGS = {
    "alert": ("quiet", "provisional", "confirmed", "unwatched"),
    "status": ("watched", "masked", "stopped", "stuck"),
}


def is_watch(data: xr.Dataset) -> bool:
    return "buhda_state_format" in data.attrs


def variable_of(field: str) -> str:
    return field if field in _PUBLIC else PREFIX + field


def series_dims(watch: xr.Dataset) -> tuple[Hashable, ...]:
    """In the order in which the watch numbers its series, even if it has been transposed."""
    return tuple(json.loads(watch.attrs["series_dims"]))


def grid_shape(watch: xr.Dataset) -> tuple[int, ...]:
    """Of all the series, with at least one dimension. A selection from the watch has fewer."""
    return tuple(json.loads(watch.attrs["sample_shape"])) or (1,)


def labels_of(watch: xr.Dataset) -> np.ndarray:
    return watch[watch.attrs["time_coordinate"]].values


def place_variable(dim: Hashable) -> str:
    """It counts along one dimension of the grid, and so shows what has been selected."""
    return f"{PREFIX}place_{dim}"


def check_whole(watch: xr.Dataset) -> None:
    for dim, size in zip(series_dims(watch), grid_shape(watch), strict=False):
        if not np.array_equal(watch[place_variable(dim)], np.arange(size)):
            raise InputError("some of this watch's series were selected: update the whole one")


def state_of(watch: xr.Dataset) -> dict[str, Array]:
    """With the series' dimensions last, and at least one."""
    dims = series_dims(watch)
    arrays = {
        name: watch.variables[variable_of(name)].transpose(..., *dims).data
        for name in State._fields
    }
    return arrays if dims else {name: array[..., None] for name, array in arrays.items()}


def unstacked(rows: np.ndarray, like: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Split a (row, series) table into arrays with the leading shapes and types of those `like`."""
    ends = np.cumsum([math.prod(part.shape[:-1]) for part in like.values()])
    return {
        name: part.reshape(*blank.shape[:-1], rows.shape[1]).astype(blank.dtype)
        for (name, blank), part in zip(like.items(), np.split(rows, ends[:-1]), strict=True)
    }


def sample_of(watch: xr.Dataset) -> State:
    """The watch keeps a copy of the sample's state as one table, to spare a read of the whole."""
    blank = State.blank(watch.sizes[BAND], watch.sizes[TERM], 0)
    return State(**unstacked(watch["sample_state"].values, blank._asdict()))


def rule_of(watch: xr.Dataset) -> Rule:
    """Return the rule by which a stored watch confirms an alert."""
    attrs = watch.attrs
    sign = {"up": 1, "down": -1}.get(attrs.get("direction", ""), 0)
    # The sum of the odds over all onsets grows by 1 a value, on average, where nothing changes.
    critical = math.log(100 / attrs["alpha"])
    band = int(attrs.get("band_index", 0))
    fill_value = float(attrs.get("fill_value", np.nan))
    return Rule(critical, float(attrs["outlier_share"]), sign, band, fill_value)


def calendar_of(watch: xr.Dataset) -> Calendar:
    attrs = watch.attrs
    curve = np.array(json.loads(attrs["noise_curve"]))
    return Calendar(tuple(json.loads(attrs["periods"])), float(attrs["usual_step"]), curve)


def times_of(watch: xr.Dataset) -> Panel:
    """Return a panel of the watch's times alone."""
    name = watch.attrs["time_coordinate"]
    time = watch.variables[name]
    array = xr.DataArray(np.zeros(time.shape), {name: time}, time.dims)
    return Panel(array, name, watch.attrs.get("time_zone"), time.dims)


def frame_of(watch: xr.Dataset) -> xr.Dataset:
    """Return all but what `as_watch` adds."""
    names = [*map(variable_of, State._fields), *_MEANINGS, "sample_state"]
    names += map(place_variable, series_dims(watch))
    return watch.drop_vars(names, errors="ignore").assign_attrs()


def as_watch(frame: xr.Dataset, state: dict[str, Array], sample: State) -> xr.Dataset:
    """Add the `state` of all series, as `state_of` gives it, and the `sample`'s to a frame."""
    dims = series_dims(frame)
    shape = state["redness"].shape[: len(dims)]
    variables: dict[str, xr.Variable] = {}
    for name, array in state.items():
        leading = tuple(PREFIX + dim for dim in DIMS.get(name, ()))
        values = array if dims else array[..., 0]
        variables[variable_of(name)] = xr.Variable((*leading, *dims), values)
    for dim, size in zip(dims, shape, strict=True):
        variables[place_variable(dim)] = xr.Variable(dim, np.arange(size))
    rows = [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in sample]
    variables["sample_state"] = xr.Variable(("sample_row", "sample"), np.vstack(rows))
    watch = frame.assign(variables).assign_attrs(
        dates_seen=frame.sizes[frame.attrs["dim"]], sample_shape=json.dumps(shape)
    )
    watch = watch.assign(_shown(watch))
    mapping = watch.attrs.get("input_grid_mapping")
    for name, meaning in _MEANINGS.items():
        attrs: dict[str, Any] = {"long_name": meaning}
        if mapping:
            attrs["grid_mapping"] = mapping
        if name in _FLAGS:
            attrs["flag_values"] = np.arange(len(_FLAGS[name]), dtype="u1")
            attrs["flag_meanings"] = " ".join(_FLAGS[name])
        watch.variables[name].attrs = attrs
    return with_date_encoding(as_cf(placed(watch)), watch)


def grid_mapping(array: xr.DataArray) -> dict[str, Any]:
    return {"input_grid_mapping": name} if (name := mapping_of(array)) else {}


def dated(watch: xr.Dataset, steps: xr.Variable) -> xr.Variable:
    return xr.Variable(steps.dims, labels_at(labels_of(watch), steps.data))


def by_band(watch: xr.Dataset, sizes: xr.Variable) -> xr.Variable:
    """Along the input's own dimension of bands, if any."""
    if "bands" not in watch.attrs:
        return sizes.isel({BAND: 0})
    return xr.Variable([watch.attrs["bands"] if d == BAND else d for d in sizes.dims], sizes.data)


def _shown(watch: xr.Dataset) -> dict[str, xr.Variable]:
    state = {name: watch.variables[variable_of(name)] for name in State._fields}
    is_raised = state["is_raised"] > 0
    has_one = state["alerts_confirmed"] > 0
    is_watched = state["freedom"] >= WATCHED_FREEDOM + watch.sizes[BAND]
    is_watched &= has_one | (state["idle"] == 0)
    alert = (2 * has_one).where(~is_raised, 1).where(is_watched, 3)
    size = state["size"].where(is_raised, state["confirmed_size"].where(has_one))
    odds = state["log_odds"].where(is_raised, state["confirmed_odds"].where(has_one))
    idleness = 2 * (state["idle"] == Kind.STOPPED) + 3 * (state["idle"] == Kind.STUCK)
    return {
        "alert": alert.astype(np.uint8),
        "time_after": dated(watch, state["onset"].where(is_raised, state["confirmed_onset"])),
        "time_confirmed": dated(watch, state["confirmed_step"].where(~is_raised, -1)),
        "time_seen": dated(watch, state["last"]),
        "jump": by_band(watch, size),
        "strength": odds / np.float32(math.log(10)),
        "status": idleness.where(state["redness"].notnull(), MASKED).astype(np.uint8),
    }
