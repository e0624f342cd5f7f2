"""Least squares of one series under one noise, to which changes are added a column at a time."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, inlined_summation, subroutine, summation
from ..model.kalman import whiten_from
from .changes import Change
from .columns import Series, columns_of, ridge_of, set_columns, width_of
from .priors import FormTable

# A column of which the fit leaves less than this cannot be told from the design, as a step at a
# join of runs cannot.
_LEAST_INFORMATION = 3e-3

# What heals must show in this many values' worth of its full size. Otherwise its size would be
# that of one outlier, or lie in a gap.
_LEAST_SHOWN = 1.6


class Fit(NamedTuple):
    """All but `filter` is whitened. The last axis of `basis` and `residuals` is the value."""

    filter: np.ndarray  # from `model.kalman.filter_of`
    basis: np.ndarray  # (column, value): the fitted columns, made orthonormal
    residuals: np.ndarray  # (component, value)
    squares: float  # the residual sum of squares of all components, with what the priors add
    freedom: float  # of `squares`


class Gain(NamedTuple):
    """The fall in the sum of squares that a further change would bring."""

    whole: float
    of_size: float  # the part that the slope after the change could not bring by itself


@inlined_summation
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@inlined_summation
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@helper
def subtract(target: np.ndarray, factor: float, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] -= factor * source[i]


@subroutine
def design_fit(series: Series, filter: np.ndarray, ridge: np.ndarray, prior: np.ndarray) -> Fit:
    """Fit the design alone. `prior` is the weight of the variance's prior, and its value."""
    n_components, size = series.values.shape
    residuals = series.values.copy()
    squares = n_components * prior[0] * prior[1]
    for component in range(n_components):
        whiten_from(filter, residuals[component], 0)
        squares += dot(residuals[component], residuals[component])
    empty = Fit(filter, np.empty((0, size)), residuals, squares, n_components * (size + prior[0]))
    return _with_columns(empty, series.design, ridge)


@subroutine
def with_changes(fit: Fit, series: Series, forms: FormTable, changes: list[Change]) -> Fit:
    columns, ridge = columns_of(series, forms, changes)
    return _with_columns(fit, columns, ridge)


@subroutine
def _with_columns(fit: Fit, columns: np.ndarray, ridge: np.ndarray) -> Fit:
    """The Gram-Schmidt process, in which a column's prior precision adds to its square."""
    known, size = fit.basis.shape
    basis = np.empty((known + len(columns), size))
    for row in range(len(basis)):
        source = fit.basis[row] if row < known else columns[row - known]
        for i in range(size):
            basis[row, i] = source[i]
    residuals, squares = fit.residuals.copy(), fit.squares
    products = np.empty(len(basis))
    for row in range(known, len(basis)):
        column = basis[row]
        whiten_from(fit.filter, column, 0)
        whole = dot(column, column)
        square = whole + ridge[row - known]
        for other in range(row):
            products[other] = dot(basis[other], column)
            square -= products[other] ** 2
        inverse = 1 / math.sqrt(square) if square > 1e-11 * whole else 0.0
        shares = [
            dot(column, residuals[component]) * inverse for component in range(len(residuals))
        ]
        for other in range(row):
            subtract(column, products[other], basis[other])
        for i in range(size):
            column[i] *= inverse
        for component, share in enumerate(shares):
            subtract(residuals[component], share, column)
            squares -= share * share
    freedom = max(fit.freedom - len(residuals) * len(columns), 1.0)
    return Fit(fit.filter, basis, residuals, max(squares, 1e-9), freedom)


@summation
def gain_of(fit: Fit, series: Series, forms: FormTable, change: Change, work: np.ndarray) -> Gain:
    """Return what `change` would gain beside the fitted columns. `work` is (2, value) space."""
    start, has_two = change.start, width_of(forms, change) == 2
    set_columns(series, forms, change, work)
    first, second = work[0, start:], work[1, start:]
    if 0 < change.recovery < np.inf:
        shown = len(second) - 2 * _total(second) + dot(second, second)
    else:
        shown = dot(first, first) if forms.heals[change.form] else np.inf
    if shown < _LEAST_SHOWN:
        return Gain(0.0, 0.0)
    whiten_from(fit.filter, work[0], start)
    first_square = dot(first, first) + ridge_of(forms, change, 0)
    cross, second_square = 0.0, 1.0
    if has_two:
        whiten_from(fit.filter, work[1], start)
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
    return Gain(whole, whole if forms.is_seasonal[change.form] else of_first)
