"""Weighted least squares of many series on one design, by matrix products in single floats."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from ..kernels.memory import empty, temporaries, zeros
from ..kernels.vectors import subtract

_ROUNDING = 1e-6  # of a single float's sums: a smaller share of a column is not told from nothing


class NormalEquations(NamedTuple):
    """The last axis is the series."""

    moments: np.ndarray  # (pair of columns, series), in the order of `np.triu_indices`
    products: np.ndarray  # (band, column, series): of the columns with the values

    def solve(self, ridge: np.ndarray) -> np.ndarray:
        """Return the (band, column, series) coefficients, given each column's prior precision."""
        coefficients = self.products.astype(float)
        with temporaries():
            upper = empty(self.moments.shape, np.float64)
            upper[:] = self.moments
            _solve(self.moments, upper, ridge, coefficients)
        return coefficients


def normal_equations(
    design: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> NormalEquations:
    """`design` is (step, column), `values` (band, step, series) and `weights` (step, series).

    Where all series have the same weights, one column of those is enough.
    """
    columns = np.ascontiguousarray(design.T, np.float32)
    moments = np.vstack([column * columns[first:] for first, column in enumerate(columns)])
    weighted = np.multiply(values, weights, out=empty(values.shape, np.float32))
    moments = product(moments, weights).repeat(values.shape[2] // max(weights.shape[1], 1), axis=1)
    return NormalEquations(moments, product(columns, weighted))


def residuals_of(design: np.ndarray, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the (band, step, series) residuals. Those in gaps mean nothing."""
    fitted = product(design.astype(np.float32), coefficients.astype(np.float32))
    return np.subtract(values, fitted, out=fitted)


def product(matrix: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Return `matrix @ series` in single floats, for (…, row, series) values.

    BLAS would round a series' result by its place among the others, and so by the chunks.
    """
    stack = series.reshape(-1, *series.shape[-2:])
    out = zeros((len(stack), len(matrix), series.shape[-1]), np.float32)
    for values, target in zip(stack, out, strict=True):
        _add_product(np.ascontiguousarray(matrix), np.ascontiguousarray(values), target)
    return out.reshape(*series.shape[:-2], *out.shape[1:])


@kernel
def _add_product(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Four rows of `values` are added at a time, which saves most of the traffic to `out`."""
    n_fours = len(values) // 4 * 4
    for t in range(0, n_fours, 4):
        first = values[t]
        second = values[t + 1]
        third = values[t + 2]
        fourth = values[t + 3]
        for row in range(len(out)):
            a = matrix[row, t]
            b = matrix[row, t + 1]
            c = matrix[row, t + 2]
            d = matrix[row, t + 3]
            target = out[row]
            for j in range(len(target)):
                target[j] += (a * first[j] + b * second[j]) + (c * third[j] + d * fourth[j])
    for t in range(n_fours, len(values)):
        for row in range(len(out)):
            subtract(out[row], -matrix[row, t], values[t])


@kernel
def _solve(moments: np.ndarray, upper: np.ndarray, ridge: np.ndarray, right: np.ndarray) -> None:
    """Gaussian elimination on `upper`, a copy of the moments. `right` becomes the solution."""
    n_bands, k, n_series = right.shape
    inverse = np.empty((k, n_series))
    ratio = np.empty(n_series)
    for a in range(k):
        diagonal = a * k - a * (a - 1) // 2
        for j in range(n_series):
            least = _ROUNDING * moments[diagonal, j]
            inverse[a, j] = 1 / (max(upper[diagonal, j], least) + ridge[a])
        for b in range(a + 1, k):
            row = b * k - b * (b - 1) // 2
            for j in range(n_series):
                ratio[j] = upper[diagonal + b - a, j] * inverse[a, j]
            for c in range(k - b):
                _subtract_product(upper[row + c], ratio, upper[diagonal + b - a + c])
            for band in range(n_bands):
                _subtract_product(right[band, b], ratio, right[band, a])
    for band in range(n_bands):
        for a in range(k - 1, -1, -1):
            diagonal = a * k - a * (a - 1) // 2
            for b in range(a + 1, k):
                _subtract_product(right[band, a], upper[diagonal + b - a], right[band, b])
            for j in range(n_series):
                right[band, a, j] *= inverse[a, j]


@helper
def _subtract_product(target: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] -= first[j] * second[j]
