"""The time that has passed at each step, as far as the labels tell."""

import numpy as np
import xarray as xr

from . import times
from .panel import Panel

DAY = 86_400.0

_YEAR_DAYS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}
_SECONDS = ("s", "sec", "second", "seconds")


def slope_time(panel: Panel) -> tuple[np.ndarray, str]:
    """Each step's time since the first, in what slopes are given per; and that unit's name."""
    elapsed = elapsed_of(panel)
    labels = times.comparable(panel.labels)
    if labels is not None and (labels.dtype.kind == "M" or times.is_cftime(labels)):
        return elapsed / year_of(panel), "year"
    if seconds_of(panel) is not None:
        return elapsed, "s"
    return elapsed, str(panel.array[panel.labels_name].attrs.get("units", "step"))


def clock_of(panel: Panel) -> np.ndarray:
    """Each step's time from the middle, in mean steps."""
    elapsed = elapsed_of(panel)
    return (elapsed / elapsed[-1] - 0.5) * (len(elapsed) - 1)


def seconds_of(panel: Panel) -> np.ndarray | None:
    return seconds_since_first(panel.array[panel.labels_name])


def seconds_since_first(coordinate: xr.DataArray) -> np.ndarray | None:
    """Where the labels tell."""
    labels = times.comparable(coordinate.values)
    if labels is None:
        return None
    if times.is_cftime(labels):
        return np.array([(label - labels[0]).total_seconds() for label in labels])
    if labels.dtype.kind in "Mm":
        return (labels - labels[0]) / np.timedelta64(1, "s")
    if coordinate.attrs.get("units") in _SECONDS:
        return (labels - labels[0]).astype(np.float64)
    return None


def elapsed_of(panel: Panel) -> np.ndarray:
    """Return the time of each step since the first: in seconds, in the labels' unit, or in
    steps."""
    elapsed = seconds_of(panel)
    if elapsed is None and panel.labels.dtype.kind in "iuf":
        elapsed = (panel.labels - panel.labels[0]).astype(np.float64)
    return (
        np.arange(len(panel.labels), dtype=float) if elapsed is None or not elapsed[-1] else elapsed
    )


def year_of(panel: Panel) -> float:
    calendar = panel.labels[0].calendar if times.is_cftime(panel.labels) else None
    return DAY * _YEAR_DAYS.get(str(calendar), 365.2425)
