"""Gaps that were filled before the data came. Filled values pass for steps and for slow noise."""

import itertools
from collections.abc import Callable

import numpy as np

from .._errors import warn

_INSPECTED_SERIES, _INSPECTED_VALUES = 64, 2**17
_FEWEST_RUNS = 12  # with fewer, runs of one value may be a noiseless signal
_HELD = 0.15  # the share of values that are repeated, beyond which false changes follow
_FEWEST_SERIES = 8  # to tell whether they move on dates of their own
_ROUNDING = 1e-3  # of a usual step, within which two steps are equal


def repeats_are_gaps(values: np.ndarray, may_drop: bool) -> bool:
    """Of a (time, series) sample. Warns of any sign of filling, and of what is done about it.

    Series that all move on the same dates may be upsampled, or be exact steps: they are left alone.
    """
    values = values[:, : min(_INSPECTED_SERIES, _INSPECTED_VALUES // len(values) + 1)]
    series = [column[np.isfinite(column)].astype(float) for column in values.T]
    if _is_usual(_is_held, series):
        if may_drop and _move_apart(values):
            warn(
                "many values repeat the one before, as where gaps were filled forward, so they "
                "were treated as gaps. If they are real, give the noise's size as scale (--scale)"
            )
            return True
        warn(
            "many values repeat the one before. If gaps were filled or the data was upsampled, "
            "the changes may be false: give the original values, with NaN for gaps"
        )
    elif _is_usual(_is_interpolated, series):
        warn(
            "many values lie on straight lines. If gaps were interpolated, the changes may be "
            "false: give the original values, with NaN for gaps"
        )
    return False


def without_repeats(values: np.ndarray) -> np.ndarray:
    """Time first. Each value that equals the one before becomes NaN."""
    kept = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    kept[1:][kept[1:] == kept[:-1]] = np.nan
    return np.asarray(kept)


def _is_usual(test: Callable[[np.ndarray], bool], series: list[np.ndarray]) -> bool:
    """Whether most pass. Stops once half have failed."""
    failures = (one for one in series if not test(one))
    half = -(-len(series) // 2)
    return len(list(itertools.islice(failures, half))) < half


def _is_held(series: np.ndarray, tolerance: float = 0.0) -> bool:
    """Whether values often stay, and seldom come back. Coarse or discrete values do both."""
    starts = np.append(0, np.flatnonzero(abs(series[1:] - series[:-1]) > tolerance) + 1)
    if len(starts) < _FEWEST_RUNS or len(series) - len(starts) <= _HELD * (len(starts) - 1):
        return False
    runs = series[starts]
    stays = np.mean(np.diff(starts) > 1)
    comes_back = np.mean(np.abs(runs[2:] - runs[:-2]) <= tolerance)
    return bool(stays > _HELD and comes_back < stays / 10)


def _is_interpolated(series: np.ndarray) -> bool:
    steps = np.diff(series)
    steps = steps[steps != 0]  # a dry spell is level without being filled
    return len(steps) > _FEWEST_RUNS and _is_held(steps, _ROUNDING * np.median(np.abs(steps)))


def _move_apart(values: np.ndarray) -> bool:
    """Whether, on the dates when any series moves, a good share of the others stay."""
    moves, stays = (np.count_nonzero(which, axis=1) for which in _moves_and_stays(values))
    return values.shape[1] >= _FEWEST_SERIES and stays @ moves > _HELD / 2 * (moves @ moves)


def _moves_and_stays(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = np.isfinite(values[1:]) & np.isfinite(values[:-1])
    return seen & (values[1:] != values[:-1]), seen & (values[1:] == values[:-1])
