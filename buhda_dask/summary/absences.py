"""Long gaps, at whose ends the sums over series change though no series does.

In the sums a gap counts as its series' mean. So a series that is away from its mean seems to go
there when it drops out, and to come back when it returns.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._jit import kernel

_LONG = 8  # steps
_LASTING = 4  # dates on each side of a turnover
_LEAST_SHARE = 0.005  # of the series, that must come or go at once
_MOST_TURNOVERS = 16


@kernel
def count_absent(seen: np.ndarray, absent: np.ndarray) -> None:
    """Add the series that are in a long gap at each step. `seen` is (step, series)."""
    lengths = np.zeros(seen.shape[1], np.int32)
    for t in range(len(seen)):
        n_new = n_old = np.int32(0)
        for j in range(len(lengths)):
            lengths[j] = np.int32(0) if seen[t, j] else lengths[j] + np.int32(1)
        for j in range(len(lengths)):
            n_new += np.int32(lengths[j] == _LONG)
            n_old += np.int32(lengths[j] > _LONG)
        absent[t] += n_old
        for step in range(t + 1 - _LONG if n_new else t + 1, t + 1):
            absent[step] += n_new


def coverage_changes(absent: np.ndarray, n_series: int) -> np.ndarray:
    """Return the dates at which many series come or go for some time, given the `absent` counts."""
    if len(absent) < 2 * _LASTING:
        return np.empty(0, np.int64)
    windows = sliding_window_view(absent, _LASTING)
    lows = windows.min(axis=1)
    highs = windows.max(axis=1)
    moves = np.maximum(lows[_LASTING:] - highs[:-_LASTING], lows[:-_LASTING] - highs[_LASTING:])
    is_sharp = 2 * moves > abs(absent[2 * _LASTING - 1 :] - absent[: 1 - 2 * _LASTING])
    dates = np.flatnonzero(is_sharp & (moves > _LEAST_SHARE * n_series))
    return np.sort(dates[np.argsort(-moves[dates], kind="stable")[:_MOST_TURNOVERS]]) + _LASTING
