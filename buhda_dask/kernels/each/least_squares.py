"""One series' regression, as orthonormal columns, and the scan for its next change (19).

A column is a row of its array: the series' m weighted values, then a slot for each column's prior.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import helper, routine, summing
from ..._tuning import BEND_SPREAD

LINE = 2  # columns before the design: the level and the slope
DESIGN_PRIOR = 0.03  # in observations: it only keeps an unseen part of a season solvable


class Observed(NamedTuple):
    """Work space for a series without its gaps."""

    steps: np.ndarray
    time: np.ndarray
    weight: np.ndarray  # the inverse of the date's relative noise
    values: np.ndarray


class Fit(NamedTuple):
    """Work space for a regression."""

    basis: np.ndarray  # Q of its QR factors
    factor: np.ndarray  # R
    residual: np.ndarray
    moments: np.ndarray  # (3, m): squares and product of a step and a ramp, less what is fitted
    sums: np.ndarray  # (2, m)


@summing
def dot(a: np.ndarray, b: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@summing
def subtract(target: np.ndarray, amount: float, column: np.ndarray, length: int) -> None:
    for i in range(length):
        target[i] -= amount * column[i]


@helper
def _suffix_sums(column: np.ndarray, series: Observed, m: int, out: np.ndarray) -> None:
    """The column's products with a step, and a ramp, from each value on."""
    step = ramp = 0.0
    for i in range(m - 1, 0, -1):
        step += column[i] * series.weight[i]
        out[0, i], out[1, i] = step, ramp
        ramp += step * (series.time[i] - series.time[i - 1])


@routine
def add_column(fit: Fit, c: int, m: int, prior: float) -> None:
    """Make `basis[c]`, whose first m values are given, orthonormal to those before."""
    column, length = fit.basis[c], m + c + 1
    for slot in range(len(fit.basis)):
        column[m + slot] = prior * (slot == c)
    for earlier in range(c):
        fit.factor[earlier, c] = share = dot(fit.basis[earlier], column, length)
        subtract(column, share, fit.basis[earlier], length)
    fit.factor[c, c] = norm = math.sqrt(dot(column, column, length))
    for i in range(length):
        column[i] *= 1 / norm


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
    for slot in range(n_columns):
        fit.residual[m + slot] = 0.0
    for c in range(n_columns):
        fit.factor[c, -1] = share = dot(fit.basis[c], fit.residual, m + n_columns)
        subtract(fit.residual, share, fit.basis[c], m + n_columns)


@helper
def solve(fit: Fit, n_columns: int, out: np.ndarray) -> None:
    for c in range(n_columns - 1, -1, -1):
        out[c] = fit.factor[c, -1]
        for later in range(c + 1, n_columns):
            out[c] -= fit.factor[c, later] * out[later]
        out[c] /= fit.factor[c, c]


@routine
def best_change(
    fit: Fit, n_columns: int, series: Observed, m: int, others: np.ndarray, min_size: int
) -> tuple[int, float]:
    """Where a step with a slope after it lowers the residual sum of squares most, and by what."""
    moments, sums = fit.moments, fit.sums
    size = times = squares = 0.0
    for i in range(m - 1, 0, -1):
        size += series.weight[i] ** 2
        moments[0, i], moments[1, i], moments[2, i] = size, times, squares + BEND_SPREAD**-2
        gap = series.time[i] - series.time[i - 1]
        squares += gap * (2 * times + gap * size)
        times += gap * size
    for c in range(n_columns):
        _suffix_sums(fit.basis[c], series, m, sums)
        for i in range(1, m):
            moments[0, i] -= sums[0, i] * sums[0, i]
            moments[1, i] -= sums[0, i] * sums[1, i]
            moments[2, i] -= sums[1, i] * sums[1, i]
    for other in others:
        for i in range(max(other - min_size + 1, 0), min(other + min_size, m)):
            moments[0, i] = 0.0
    _suffix_sums(fit.residual, series, m, sums)
    best, largest = -1, 0.0
    for i in range(min_size, m - min_size + 1):
        # A step that the design all but repeats, as at a join of runs, cannot be told from it.
        if moments[0, i] > DESIGN_PRIOR:
            step, ramp, ratio = sums[0, i], sums[1, i], moments[1, i] / moments[0, i]
            gain = step * step / moments[0, i]
            gain += (ramp - ratio * step) ** 2 / (moments[2, i] - ratio * moments[1, i])
            if gain > largest:
                best, largest = i, gain
    return best, largest
