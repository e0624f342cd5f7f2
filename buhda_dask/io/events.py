"""Segments as BIDS events."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..inputs.elapsed import seconds_since_first
from ..inputs.request import DIFFERENCES
from ..results.view import View


def step_seconds(labels: xr.DataArray, attrs: dict[Any, Any], tr: float | None) -> np.ndarray:
    """When each step begins and the last one ends, in seconds from the input's first."""
    seconds = seconds_since_first(labels) if tr is None else tr * np.arange(len(labels))
    if seconds is None:
        raise InputError(
            f"events are in seconds, and {labels.name!r} does not tell them: give the seconds a "
            "step with --tr"
        )
    step = np.median(np.diff(seconds))
    return np.append(seconds, seconds[-1] + step) + step * (
        attrs.get("transform_applied") in DIFFERENCES
    )


def events_of(view: View, tr: float | None) -> pd.DataFrame:
    """Return a row for each epoch. With runs, onsets count from the start of their own `run`."""
    result = view.result
    seconds = step_seconds(result[result.attrs["time_coordinate"]], result.attrs, tr)
    joins = view.joins
    edges = np.union1d([0, *result["position"].values, len(view.labels)], joins).astype(int)
    runs = joins.searchsorted(edges[:-1], side="right")
    states = view.states_at(edges[:-1])
    names = (
        [f"epoch_{k}" for k in range(1, len(edges))]
        if states is None
        else [f"state_{k}" for k in states]
    )
    onsets = seconds[edges[:-1]] - np.append(0, seconds[joins])[runs]
    table = pd.DataFrame(
        {"onset": onsets, "duration": np.diff(seconds[edges]), "trial_type": names}
    )
    return table.assign(run=runs + 1) if len(joins) else table


def as_tsv(events: pd.DataFrame) -> str:
    return str(events.round(6).to_csv(sep="\t", index=False, lineterminator="\n"))
