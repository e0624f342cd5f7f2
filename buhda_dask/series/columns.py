"""The columns that a change adds to a series' regression."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, routine
from .._tuning import BEND_SPREAD, DESIGN_PRIOR
from ..forms import NO_CHANGE
from ..forms.season import first_harmonic
from ..model.panel import FLAT, Timeline
from .changes import Change, Changes


class Times(NamedTuple):
    """When some values were seen. The last axis of each array runs over those values."""

    time: np.ndarray  # in mean steps
    time_before: np.ndarray  # of the step before, at which a change that starts here sets out
    waves: np.ndarray  # (2, value): the season's first harmonic
    span: float  # of the whole timeline, in mean steps


def times_of(timeline: Timeline) -> Times:
    """Return the times of a series that has a value at every step."""
    clock = np.array(timeline.clock)
    waves = np.ascontiguousarray(first_harmonic(timeline.cycles).T)
    return Times(clock, np.append(clock[0], clock[:-1]), waves, float(clock[-1] - clock[0]))


@helper
def change_at(changes: Changes, row: int, series: int) -> Change:
    at = row, series
    return Change(changes.start[at], changes.stop[at], changes.form[at], changes.recovery[at])


@helper
def width_of(forms: np.ndarray, change: Change) -> int:
    """Return the number of a change's columns."""
    if change.form == NO_CHANGE:
        return 0
    return 2 if forms[change.form]["is_seasonal"] or change.recovery > 0 else 1


@helper
def ridge_of(forms: np.ndarray, change: Change, column: int) -> float:
    """Return the prior precision of one of a change's columns, in noise units."""
    if forms[change.form]["is_seasonal"]:
        return DESIGN_PRIOR**2
    return BEND_SPREAD**-2 if column and not forms[change.form]["must_bend"] else FLAT


@helper
def cost_of(forms: np.ndarray, change: Change) -> float:
    """Return what a change costs in log likelihood, wherever it starts."""
    form = forms[change.form]
    if math.isinf(change.recovery):
        return form["cost"] + form["bend_cost"]  # type: ignore[no-any-return]
    return form["cost"] + (form["fading_cost"] if change.recovery > 0 else 0.0)  # type: ignore[no-any-return]


@routine
def set_all_columns(
    times: Times,
    forms: np.ndarray,
    changes: Changes,
    series: int,
    columns: np.ndarray,
    ridge: np.ndarray,
) -> int:
    """Write one series' (column, step) `columns` and their prior precisions. Return their count."""
    width = 0
    for row in range(len(changes.form)):
        change = change_at(changes, row, series)
        for column in range(width_of(forms, change)):
            ridge[width + column] = ridge_of(forms, change, column)
            for t in range(change.start):
                columns[width + column, t] = 0.0
        if change.form != NO_CHANGE:
            set_columns(times, forms, change, columns[width:])
        width += width_of(forms, change)
    return width


@routine
def set_columns(times: Times, forms: np.ndarray, change: Change, out: np.ndarray) -> None:
    """Write a change's columns into the rows of `out`, from its start on.

    The first is its profile, and the second the slope after it, which adds 1 in all: over the
    whole timeline if it lasts. For a seasonal form they are the profile times the two waves.
    """
    first = change.start
    form = forms[change.form]
    time = times.time[first:]
    profile = out[0, first:]
    second = out[1, first:]
    begun = times.time_before[first]
    ended = times.time[change.stop]
    progress = form["progress"]
    height = form["height"]
    n_during = change.stop - first
    for i in range(len(time)):
        profile[i] = 0.0 if i < n_during else height[-1]
    for k in range(1, len(height)):
        rise = height[k] - height[k - 1]
        if rise != 0 and n_during:
            foot = begun + progress[k - 1] * (ended - begun)
            rate = 1 / max((progress[k] - progress[k - 1]) * (ended - begun), 1e-12)
            for i in range(n_during):
                profile[i] += rise * min(max((time[i] - foot) * rate, 0.0), 1.0)
    if form["is_seasonal"]:
        cosines, sines = times.waves[0, first:], times.waves[1, first:]
        for i in range(len(time)):
            second[i] = profile[i] * sines[i]
            profile[i] *= cosines[i]
    elif math.isinf(change.recovery):
        rate = 1 / times.span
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
