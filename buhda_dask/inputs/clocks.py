"""Local times over the night when clocks go back, and an hour comes twice.

The zone is unknown, so labels stay those of the wall clock. Only that hour's are moved: its first
pass into the hour's first half, and its second into the other.
"""

import numpy as np
import pandas as pd

from .._errors import listed, warn

_HOUR = np.timedelta64(1, "h")
_NONE = np.timedelta64(0, "s")
_MONTHS = (2, 3, 4, 9, 10, 11)  # of autumn, in either hemisphere
_HOURS = (23, 0, 1, 2, 3)


def unfolded(labels: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
    """`series` tells whose each row is, in a long table. Other disorder is left as it is."""
    if labels.dtype.kind != "M":
        return labels
    order = np.arange(len(labels)) if series is None else np.argsort(series, kind="stable")
    owner = np.zeros(len(labels), int) if series is None else series[order]
    times = labels[order].astype(np.result_type(labels.dtype, "M8[ms]"))
    steps = np.diff(times)
    is_own = owner[1:] == owner[:-1]
    goes_back = is_own & (steps < _NONE)
    if series is not None:  # hourly values repeat one time, which a pivot cannot take
        goes_back |= is_own & (steps == _NONE)
    starts = pd.DatetimeIndex(times[1:][goes_back])
    if not (
        goes_back.any()
        and (steps[goes_back] >= -_HOUR).all()
        and starts.month.isin(_MONTHS).all()
        and starts.hour.isin(_HOURS).all()
    ):
        return labels
    nights = starts.to_series().groupby(starts.to_period("Q")).min()
    moved = times.copy()
    for start in nights.to_numpy(times.dtype):
        inside = np.flatnonzero((times >= start) & (times < start + _HOUR))
        is_turn = np.append(False, goes_back)[inside]
        is_second = pd.Series(is_turn).groupby(owner[inside]).cumsum().to_numpy() > 0
        moved[inside] = start + (times[inside] - start + _HOUR * is_second) / 2
    if (np.diff(moved)[is_own] <= _NONE).any():
        return labels
    warn(
        f"clocks went back on {listed(nights.dt.date)}: both passes of the repeated hour were "
        "kept in order, with their times squeezed into that hour"
    )
    return moved[np.argsort(order)]
