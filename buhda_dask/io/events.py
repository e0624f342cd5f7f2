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


def as_events(view: View, tr: float | None) -> str:
    """The join of two runs begins a new row too."""
    result = view.result
    seconds = step_seconds(result[result.attrs["time_coordinate"]], result.attrs, tr)
    edges = seconds[np.union1d(view.edges, result.attrs.get("joins", [])).astype(int)]
    names = [f"epoch_{k}" for k in range(1, len(edges))]
    table = pd.DataFrame({"onset": edges[:-1], "duration": np.diff(edges), "trial_type": names})
    return str(table.round(6).to_csv(sep="\t", index=False, lineterminator="\n"))
