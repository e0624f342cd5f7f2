"""Season, trend and confounds: least squares for each series, beside one mean a segment.

With the segments in the fit, a step is neither absorbed by the regressors nor echoed through them.
"""

import numpy as np

from .._jit import helper, kernel

# Regressors have a mean square of 1, so this is a small fraction of one observation. It only
# keeps the equations solvable where a regressor is not seen, such as winter under cloud.
_RIDGE = 1e-6
_ROWS = 8


@helper
def _add_rows(target: np.ndarray, row: int, factors: np.ndarray, rows: np.ndarray) -> None:
    """Add `_ROWS` multiples at once: the time goes on loading and storing the total."""
    total = target[row]
    a, b, c, d = factors[0], factors[1], factors[2], factors[3]
    e, f, g, h = factors[4], factors[5], factors[6], factors[7]
    for j in range(len(total)):
        first = (a * rows[0, j] + b * rows[1, j]) + (c * rows[2, j] + d * rows[3, j])
        second = (e * rows[4, j] + f * rows[5, j]) + (g * rows[6, j] + h * rows[7, j])
        total[j] += first + second


@helper
def _solve(gram: np.ndarray, moment: np.ndarray) -> None:
    """Gaussian elimination on the upper triangle, all series at once. Overwrites `moment`."""
    k, width = moment.shape
    for a in range(k):
        for b in range(a + 1, k):
            ratio = gram[a * k + b] / gram[a * k + a]
            for c in range(b, k):
                for j in range(width):
                    gram[b * k + c, j] -= ratio[j] * gram[a * k + c, j]
            for j in range(width):
                moment[b, j] -= ratio[j] * moment[a, j]
    for a in range(k - 1, -1, -1):
        for b in range(a + 1, k):
            for j in range(width):
                moment[a, j] -= gram[a * k + b, j] * moment[b, j]
        for j in range(width):
            moment[a, j] /= gram[a * k + a, j]


@kernel
def coefficients(tile: np.ndarray, design: np.ndarray, edges: np.ndarray, gaps: bool) -> np.ndarray:
    """The (regressor, series) coefficients of `design`, with a free mean between `edges`."""
    width, k = tile.shape[1], design.shape[1]
    lanes = width if gaps else 1  # without gaps, all series share one Gram matrix
    gram, moment = np.zeros((k * k, lanes)), np.zeros((k, width))
    seen, value = np.zeros((_ROWS, lanes)), np.zeros((_ROWS, width))
    factors, products = np.empty((k, _ROWS)), np.empty(_ROWS)
    for segment in range(len(edges) - 1):
        size, total, regressors = np.zeros(lanes), np.zeros(width), np.zeros((k, lanes))
        for first in range(edges[segment], edges[segment + 1], _ROWS):
            factors[:] = 0.0
            for i in range(min(_ROWS, edges[segment + 1] - first)):
                row, filled, present = tile[first + i], value[i], seen[i]
                for a in range(k):
                    factors[a, i] = design[first + i, a]
                for j in range(width):
                    filled[j] = row[j] if row[j] == row[j] else 0.0
                    total[j] += filled[j]
                for j in range(lanes):
                    present[j] = 1.0 if row[j] == row[j] else 0.0
                    size[j] += present[j]
            for a in range(k):
                _add_rows(moment, a, factors[a], value)
                _add_rows(regressors, a, factors[a], seen)
                for b in range(a, k):
                    for i in range(_ROWS):
                        products[i] = factors[a, i] * factors[b, i]
                    _add_rows(gram, a * k + b, products, seen)
        for a in range(k):
            mean = regressors[a] / np.maximum(size, 1.0)
            moment[a] -= mean * total
            for b in range(a, k):
                for j in range(lanes):
                    gram[a * k + b, j] -= mean[j] * regressors[b, j]
    for a in range(k):
        gram[a * k + a] += _RIDGE
    _solve(gram + np.zeros((1, width)), moment)
    return moment


@kernel
def subtract_fit(tile: np.ndarray, design: np.ndarray, fitted: np.ndarray) -> None:
    k = design.shape[1]
    padded, factors = np.zeros((-(-k // _ROWS) * _ROWS, tile.shape[1])), np.empty(_ROWS)
    padded[:k] = fitted
    for t in range(len(tile)):
        for first in range(0, k, _ROWS):
            for i in range(_ROWS):
                factors[i] = -design[t, first + i] if first + i < k else 0.0
            _add_rows(tile, t, factors, padded[first : first + _ROWS])
