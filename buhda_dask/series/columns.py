"""One series without its gaps, and the columns that a change adds to its regression."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, routine, subroutine
from .._tuning import BEND_SPREAD, DESIGN_PRIOR
from ..model.panel import FLAT, Timeline
from .changes import Change
from .priors import FormTable


class Series(NamedTuple):
    """The last axis of each array runs over the series' values."""

    steps: np.ndarray
    time: np.ndarray  # in mean steps
    time_before: np.ndarray  # of the step before, at which a change that starts here sets out
    weights: np.ndarray
    values: np.ndarray  # (band, value)
    design: np.ndarray  # (column, value)
    waves: np.ndarray  # (2, value): the season's first harmonic
    span: float  # of the whole timeline, in mean steps


@subroutine
def series_at(
    values: np.ndarray, weights: np.ndarray, j: int, timeline: Timeline, waves: np.ndarray
) -> Series:
    """Gather series `j` from (band, step, series) `values` and (step, series) `weights`."""
    steps = np.empty(len(weights), np.int64)
    size = 0
    for t in range(len(weights)):
        steps[size] = t
        size += weights[t, j] > 0
    clock, design = timeline.clock, timeline.design
    series = Series(
        steps[:size],
        np.empty(size),
        np.empty(size),
        np.empty(size),
        np.empty((len(values), size)),
        np.empty((design.shape[1], size)),
        np.empty((2, size)),
        clock[-1] - clock[0],
    )
    for i in range(size):
        t = steps[i]
        series.time[i] = clock[t]
        series.time_before[i] = clock[max(t - 1, 0)]
        series.weights[i] = weights[t, j]
        for band in range(len(values)):
            series.values[band, i] = values[band, t, j]
        for column in range(design.shape[1]):
            series.design[column, i] = design[t, column]
        series.waves[0, i] = waves[t, 0]
        series.waves[1, i] = waves[t, 1]
    return series


@helper
def width_of(forms: FormTable, change: Change) -> int:
    """Return the number of a change's columns."""
    return 2 if forms.is_seasonal[change.form] or change.recovery > 0 else 1


@helper
def ridge_of(forms: FormTable, change: Change, column: int) -> float:
    """Return the prior precision of one of a change's columns, in noise units."""
    if forms.is_seasonal[change.form]:
        return DESIGN_PRIOR**2
    return BEND_SPREAD**-2 if column else FLAT


@routine
def set_columns(series: Series, forms: FormTable, change: Change, out: np.ndarray) -> None:
    """Write a change's columns into the rows of `out`, from its start on.

    The first is its profile, and the second the slope after it, which adds 1 in all: over the
    whole timeline if it lasts. For a seasonal form they are the profile times the two waves.
    """
    first = change.start
    time, profile, second = series.time[first:], out[0, first:], out[1, first:]
    begun, ended = series.time_before[first], series.time[change.stop]
    knots, n_during = forms.knots[change.form], change.stop - first
    for i in range(len(time)):
        profile[i] = 0.0 if i < n_during else knots[-1, 1]
    for k in range(1, len(knots)):
        rise = knots[k, 1] - knots[k - 1, 1]
        if rise != 0 and n_during:
            foot = begun + knots[k - 1, 0] * (ended - begun)
            rate = 1 / max((knots[k, 0] - knots[k - 1, 0]) * (ended - begun), 1e-12)
            for i in range(n_during):
                profile[i] += rise * min(max((time[i] - foot) * rate, 0.0), 1.0)
    if forms.is_seasonal[change.form]:
        cosines, sines = series.waves[0, first:], series.waves[1, first:]
        for i in range(len(time)):
            second[i] = profile[i] * sines[i]
            profile[i] *= cosines[i]
    elif math.isinf(change.recovery):
        rate = 1 / series.span
        for i in range(len(time)):
            second[i] = max(time[i] - ended, 0.0) * rate
    elif change.recovery > 0:
        rate = 1 / change.recovery
        for i in range(len(time)):
            second[i] = 1 - _decay(max(time[i] - ended, 0.0) * rate)


@helper
def _decay(x: float) -> float:
    """Return exp(-x) to within 1e-5, in arithmetic that the compiler can vectorise."""
    small = x / 16
    value = 1 / (1 + small * (1 + small * (1 / 2 + small / 6)))
    for _ in range(4):
        value *= value
    return value


@subroutine
def columns_of(
    series: Series, forms: FormTable, changes: list[Change]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (column, value) columns of all the changes, and their prior precisions."""
    width = 0
    for change in changes:
        width += width_of(forms, change)
    columns = np.zeros((width + 1, len(series.time)))
    ridge = np.empty(width)
    row = 0
    for change in changes:
        set_columns(series, forms, change, columns[row:])
        for column in range(width_of(forms, change)):
            ridge[row] = ridge_of(forms, change, column)
            row += 1
    return columns[:width], ridge
