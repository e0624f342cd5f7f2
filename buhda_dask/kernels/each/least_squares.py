"""One series' regression, as orthonormal columns, and the scan for its next change (19).

A column is a row of its array: the series' m weighted values, a slot for each column's prior, and
zeros to fill the last lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._jit import helper, routine
from ..._tuning import BEND_SPREAD, DESIGN_PRIOR
from ..lanes import LANES, double, largest, load, store, total, where
from ..memory import zeros

LINE = 2  # columns before the design: the level and the slope


class Observed(NamedTuple):
    """Work space for a series without its gaps."""

    steps: np.ndarray
    time: np.ndarray
    gaps: np.ndarray  # in time, from the value before
    weight: np.ndarray  # the inverse of the date's relative noise
    values: np.ndarray


class Fit(NamedTuple):
    """Work space for a regression."""

    basis: np.ndarray  # Q of its QR factors
    factor: np.ndarray  # R
    residual: np.ndarray
    moments: np.ndarray  # (3, m): squares and product of a step and a ramp, less what is fitted
    first_moments: np.ndarray  # the same, before any change is fitted
    sums: np.ndarray  # (2, m)

    @classmethod
    def of(cls, n_steps: int, width: int) -> "Fit":
        room = -(-(n_steps + width) // LANES) * LANES + 2 * LANES
        shapes = (width, room), (width, width), (room,), (3, room), (3, room), (2, room)
        return cls(*map(zeros, shapes))


@helper
def _at(row: np.ndarray, index: Any) -> Any:
    return load(row, index, LANES)


@helper
def _dot(a: np.ndarray, b: np.ndarray, length: int) -> float:
    whole = double(0)
    for i in range(0, length, LANES):
        whole += _at(a, i) * _at(b, i)
    return total(whole)


@helper
def _project_out(fit: Fit, n_columns: int, target: np.ndarray, length: int, c: int) -> None:
    """Classical Gram-Schmidt, whose sums are independent. The shares go to `factor[:, c]`."""
    for k in range(n_columns):
        fit.factor[k, c] = _dot(fit.basis[k], target, length)
    for i in range(0, length, LANES):
        rest = _at(target, i)
        for k in range(n_columns):
            rest -= fit.factor[k, c] * _at(fit.basis, (k, i))
        store(target, i, LANES, rest)


@helper
def _clear_slots(column: np.ndarray, m: int, n_slots: int) -> None:
    for i in range(m, m + n_slots + LANES, LANES):
        store(column, i, LANES, 0.0)


@helper
def _suffix_sums(column: np.ndarray, series: Observed, m: int, out: np.ndarray) -> None:
    """The column's products with a step, and a ramp, from each value on."""
    step = ramp = 0.0
    for back in range(1, m):
        i = np.uint64(m - back)  # unsigned, so that numba need not test its sign
        step += column[i] * series.weight[i]
        out[0, i], out[1, i] = step, ramp
        ramp += step * series.gaps[i]


@routine
def add_column(fit: Fit, c: int, m: int, prior: float) -> None:
    """Make `basis[c]`, whose first m values are given, orthonormal to those before."""
    column, length = fit.basis[c], m + c + 1
    _clear_slots(column, m, len(fit.basis))
    column[m + c] = prior
    _project_out(fit, c, column, length, c)
    fit.factor[c, c] = norm = math.sqrt(_dot(column, column, length))
    for i in range(0, length, LANES):
        store(column, i, LANES, _at(column, i) * (1 / norm))


@helper
def add_change(fit: Fit, c: int, series: Observed, m: int, at: int) -> None:
    for i in range(m):
        fit.basis[c, i] = series.weight[i] * (i >= at)
        fit.basis[c + 1, i] = fit.basis[c, i] * (series.time[i] - series.time[at])
    add_column(fit, c, m, 1e-6)
    add_column(fit, c + 1, m, 1 / BEND_SPREAD)


@routine
def refit(fit: Fit, n_columns: int, series: Observed, m: int) -> None:
    """The residual; and in the last column of `factor`, the values' part in each column."""
    for i in range(m):
        fit.residual[i] = series.values[i] * series.weight[i]
    _clear_slots(fit.residual, m, n_columns)
    _project_out(fit, n_columns, fit.residual, m + n_columns, len(fit.factor) - 1)


@helper
def solve(fit: Fit, n_columns: int, out: np.ndarray) -> None:
    for c in range(n_columns - 1, -1, -1):
        out[c] = fit.factor[c, -1]
        for later in range(c + 1, n_columns):
            out[c] -= fit.factor[c, later] * out[later]
        out[c] /= fit.factor[c, c]


@helper
def last_jump_square(fit: Fit, n_columns: int) -> float:
    """Of the last change's jump beside its bend, in standard errors under white noise."""
    step, ramp = n_columns - 2, n_columns - 1
    ratio = fit.factor[step, ramp] / fit.factor[ramp, ramp]
    return (fit.factor[step, -1] - ratio * fit.factor[ramp, -1]) ** 2 / (1 + ratio**2)


@routine
def _take_out(
    fit: Fit, columns: tuple[int, int], series: Observed, m: int, moments: np.ndarray
) -> None:
    """Lower the `moments` by what a range of `columns` fits of each step and ramp."""
    for c in range(*columns):
        _suffix_sums(fit.basis[c], series, m, fit.sums)
        for i in range(0, m, LANES):
            step, ramp = _at(fit.sums, (0, i)), _at(fit.sums, (1, i))
            store(moments, (0, i), LANES, _at(moments, (0, i)) - step * step)
            store(moments, (1, i), LANES, _at(moments, (1, i)) - step * ramp)
            store(moments, (2, i), LANES, _at(moments, (2, i)) - ramp * ramp)


@routine
def prepare_scan(fit: Fit, first: int, series: Observed, m: int) -> None:
    """For `best_change`, once the `first` columns are in the basis."""
    moments, size, times, squares = fit.first_moments, 0.0, 0.0, 0.0
    for i in range(m - 1, 0, -1):
        size, gap = size + series.weight[i] ** 2, series.gaps[i]
        moments[0, i], moments[1, i], moments[2, i] = size, times, squares + BEND_SPREAD**-2
        squares += gap * (2 * times + gap * size)
        times += gap * size
    _take_out(fit, (0, first), series, m, moments)


@routine
def best_change(
    fit: Fit, n_columns: int, series: Observed, m: int, others: np.ndarray, min_size: int
) -> tuple[int, float]:
    """Where a step with a slope after it lowers the residual sum of squares most, and by what."""
    moments, sums = fit.moments, fit.sums
    for row in range(3):
        for i in range(0, m, LANES):
            store(moments, (row, i), LANES, _at(fit.first_moments, (row, i)))
    _take_out(fit, (n_columns - 2 * len(others), n_columns), series, m, moments)
    for other in others:
        for i in range(max(other - min_size + 1, 0), min(other + min_size, m)):
            moments[0, i] = 0.0
    _suffix_sums(fit.residual, series, m, sums)
    stop, top = m - min_size + 1, double(0)
    for i in range(min_size, stop, LANES):
        size, product = load(moments, (0, i), stop - i), _at(moments, (1, i))
        step, ramp, ratio = _at(sums, (0, i)), _at(sums, (1, i)), product / size
        bend = ramp - ratio * step
        gain = step * step / size + bend * bend / (_at(moments, (2, i)) - ratio * product)
        # A step that the design all but repeats, as at a join of runs, cannot be told from it.
        gain = where(size > DESIGN_PRIOR, gain, 0)
        store(sums, (0, i), LANES, gain)
        top = where(gain > top, gain, top)
    best = largest(top)
    for i in range(min_size, stop if best > 0 else 0):
        if sums[0, i] == best:
            return i, best
    return -1, 0.0
