"""A watch as this version uses it. One of format 1 is brought up to date."""

import json
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, redact
from .._tuning import IDLE_STEPS
from ..results.schema import STATE_FORMAT
from .dataset import BAND, TERM, as_watch, is_watch, unstacked, variable_of
from .ledger import gathered, with_ledger
from .receipts import UNKNOWN, Receipts
from .state import Kind, Rows, State

_FIELDS_OF_FORMAT_1 = (
    *("centre", "terms", "covariance", "redness", "squares", "freedom", "last_surprise"),
    *("onset", "support", "imprint", "precision", "size", "log_odds", "is_raised"),
    *("alerts_confirmed", "confirmed_onset", "confirmed_step", "confirmed_size", "confirmed_odds"),
    *("withdrawn_onset", "news"),
)
_RAISED, _CONFIRMED, _WITHDRAWN = 1, 2, 4  # the bits of `news`
_EARLIER, _LAST = 1, 2  # the numbers that its updates get


def current(watch: xr.Dataset) -> xr.Dataset:
    """Return the watch in today's format, or say why it cannot be used."""
    if not is_watch(watch):
        raise InputError("this Dataset is not a watch: call .buhda.monitor() on its history first")
    if watch.sizes.get(watch.attrs["dim"]) != watch.attrs["dates_seen"]:
        raise InputError("this watch was cut in time, which its state counts: use the whole one")
    return _from_format_1(watch) if watch.attrs["buhda_state_format"] == 1 else watch


def _from_format_1(watch: xr.Dataset) -> xr.Dataset:
    """It had one clock for all series, and kept only the latest alert of each."""
    dims = watch[variable_of("redness")].dims
    if [watch.sizes[dim] for dim in dims] != json.loads(watch.attrs["sample_shape"]):
        raise InputError("some of this watch's series were selected: use the whole one")
    old = {
        name: watch[variable_of(name)].transpose(..., *dims).data for name in _FIELDS_OF_FORMAT_1
    }
    old = old if dims else {name: array[..., None] for name, array in old.items()}
    blank = State.blank(watch.sizes[BAND], watch.sizes[TERM], 0)._asdict()
    like = {name: blank[name if name in blank else "onset"] for name in _FIELDS_OF_FORMAT_1}
    sample = unstacked(watch["sample_state"].values, like)
    n_steps = watch.attrs["dates_seen"]
    rows = _rows(old, n_steps)

    attrs = {key: value for key, value in watch.attrs.items() if key != "files_seen"}
    if "command_options" in attrs:  # the name of a URL could hold its signature
        options = json.loads(attrs["command_options"])
        options["qa"] = options["qa"] and redact(options["qa"])
        attrs["command_options"] = json.dumps({k: v for k, v in options.items() if k != "mask"})
    attrs |= {
        "buhda_state_format": STATE_FORMAT,
        "migrated_from": 1,
        "series_dims": json.dumps(list(map(str, dims))),
        "updates": _LAST,
        "series_used": int(watch[variable_of("redness")].count()),
        # It is not on record, but every alert began after it.
        "history_end": int(max(rows.onset.min(initial=n_steps - 3), n_steps // 2) - 1),
    }
    frame = xr.Dataset({"sample_index": watch["sample_index"]}, watch.coords, attrs)
    frame = frame.assign(Receipts.blank(n_steps, UNKNOWN).variables(attrs["dim"]))
    is_last = rows.update == _LAST
    frame = with_ledger(frame, rows.take(~is_last), rows.take(is_last))
    return as_watch(frame, _state(old, n_steps), State(**_state(sample, n_steps)))


def _state(old: dict[str, Any], n_steps: int) -> dict[str, Any]:
    """Every series that had begun was carried to the last date, with a value or without."""
    has_begun = np.isfinite(old["centre"][0]) | np.isnan(old["redness"])
    last = np.where(has_begun, n_steps - 1, -1).astype(np.int32)
    raised_in = np.where(old["news"] & _RAISED > 0, _LAST, _EARLIER) * (old["is_raised"] > 0)
    added = {
        "last": last,
        "last_value": np.full_like(old["redness"], np.nan),
        "last_change": np.full_like(old["redness"], np.nan),
        "rounding": np.full_like(old["redness"], np.nan),
        "is_filled": np.zeros_like(old["is_raised"]),
        "last_move": last,
        "longest_pause": np.full_like(last, IDLE_STEPS),  # unknown, so err on the long side
        "idle": np.zeros_like(old["is_raised"]),
        "before": np.maximum(old["onset"] - 1, -1),
        "level": np.full_like(old["size"], np.nan),
        "raised_in": raised_in.astype(np.int32),
    }
    return {name: (old | added)[name] for name in State._fields}


def _rows(old: dict[str, Any], n_steps: int) -> Rows:
    names = ("confirmed_onset", "confirmed_step", "confirmed_size", "confirmed_odds")
    fields = {name: old[name] for name in (*names, "withdrawn_onset", "news")}
    series, found = gathered((old["alerts_confirmed"] > 0) | (old["news"] > 0), fields)
    confirmed = Rows(
        series=series,
        kind=np.full(len(series), Kind.CONFIRMED, np.uint8),
        before=found["confirmed_onset"] - 1,
        onset=found["confirmed_onset"],
        step=found["confirmed_step"],
        update=np.where(found["news"] & _CONFIRMED > 0, _LAST, _EARLIER).astype(np.int32),
        size=found["confirmed_size"],
        level=found["confirmed_size"] * np.nan,
        log_odds=found["confirmed_odds"],
    )
    withdrawn = Rows(
        series=series,
        kind=np.full_like(confirmed.kind, Kind.WITHDRAWN),
        before=found["withdrawn_onset"] - 1,
        onset=found["withdrawn_onset"],
        step=np.full_like(confirmed.step, n_steps - 1),
        update=np.full_like(confirmed.update, _LAST),
        size=confirmed.size * np.nan,
        level=confirmed.level,
        log_odds=confirmed.log_odds * np.nan,
    )
    return Rows.joined(
        [confirmed.take(confirmed.onset >= 0), withdrawn.take(found["news"] & _WITHDRAWN > 0)]
    )
