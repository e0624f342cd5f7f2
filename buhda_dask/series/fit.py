"""Least squares of one series under one noise, to which changes are added a column at a time."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import routine, summation
from ..kernels.vectors import dot, subtract, total
from ..model.kalman import whiten_from
from .changes import Change
from .columns import Times, ridge_of, set_columns, width_of

# A column of which the fit leaves less than this cannot be told from the design, as a step at a
# join of runs cannot.
_LEAST_INFORMATION = 3e-3

# What heals must show in this many values' worth of its full size. Otherwise its size would be
# that of one outlier, or lie in a gap.
_LEAST_SHOWN = 1.6


class Fit(NamedTuple):
    """All but `filter` is whitened. The last axis of `basis` and `residuals` is the value."""

    filter: np.ndarray  # from `model.kalman.set_filter`
    basis: np.ndarray  # (column, value): the fitted columns, made orthonormal
    residuals: np.ndarray  # (component, value)
    squares: float  # the residual sum of squares of all components, with what the priors add
    freedom: float  # of `squares`


class Gain(NamedTuple):
    """The fall in the sum of squares that a further change would bring."""

    whole: float
    of_size: float  # the part that the slope after the change could not bring by itself


@routine
def add_column(
    filter: np.ndarray, basis: np.ndarray, ridge: float, residuals: np.ndarray, work: np.ndarray
) -> float:
    """Fit the last row of `basis` too, and return the fall in the sum of squares.

    This is one step of the Gram-Schmidt process, in which a column's prior precision, `ridge`, adds
    to its square. That row and the `residuals` are changed. `work` has room for a number a row.
    """
    column, others = basis[-1], basis[:-1]
    whiten_from(filter, column, 0)
    whole = dot(column, column)
    square = whole + ridge
    for other in range(len(others)):
        work[other] = dot(others[other], column)
        square -= work[other] ** 2
    inverse = 1 / math.sqrt(square) if square > 1e-11 * whole else 0.0
    shares = work[len(others) :]
    for component in range(len(residuals)):
        shares[component] = dot(column, residuals[component]) * inverse
    for other in range(len(others)):
        subtract(column, work[other], others[other])
    for i in range(len(column)):
        column[i] *= inverse
    fall = 0.0
    for component in range(len(residuals)):
        subtract(residuals[component], shares[component], column)
        fall += shares[component] ** 2
    return fall


@summation
def gain_of(fit: Fit, times: Times, forms: np.ndarray, change: Change, work: np.ndarray) -> Gain:
    """Return what `change` would gain beside the fitted columns. `work` is space for two rows."""
    start = change.start
    has_two = width_of(forms, change) == 2
    set_columns(times, forms, change, work)
    size = len(times.time)
    first, second = work[0, start:size], work[1, start:size]
    if 0 < change.recovery < np.inf:
        shown = len(second) - 2 * total(second) + dot(second, second)
    else:
        shown = dot(first, first) if forms[change.form]["heals"] else np.inf
    if shown < _LEAST_SHOWN:
        return Gain(0.0, 0.0)
    whiten_from(fit.filter, work[0, :size], start)
    first_square = dot(first, first) + ridge_of(forms, change, 0)
    cross = 0.0
    second_square = 1.0
    if has_two:
        whiten_from(fit.filter, work[1, :size], start)
        cross = dot(first, second)
        second_square = dot(second, second) + ridge_of(forms, change, 1)
    for row in range(len(fit.basis)):
        a = dot(fit.basis[row, start:], first)
        b = dot(fit.basis[row, start:], second) if has_two else 0.0
        first_square -= a * a
        cross -= a * b
        second_square -= b * b
    second_square = max(second_square, 1e-9)
    information = first_square - cross * cross / second_square
    if information < _LEAST_INFORMATION:
        return Gain(0.0, 0.0)
    of_first = of_second = 0.0
    for component in range(len(fit.residuals)):
        a = dot(fit.residuals[component, start:], first)
        b = dot(fit.residuals[component, start:], second) if has_two else 0.0
        of_first += (a - cross / second_square * b) ** 2 / information
        of_second += b * b / second_square
    whole = of_first + of_second
    form = forms[change.form]
    return Gain(whole, whole if form["is_seasonal"] or form["must_bend"] else of_first)
