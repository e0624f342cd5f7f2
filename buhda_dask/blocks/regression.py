"""Season, trend and confounds: least squares for each series, beside one mean a segment.

With the segments in the fit, a step is neither absorbed by the regressors nor echoed through them.
"""

import numpy as np

from .._jit import helper, kernel

# Regressors have a mean square of 1, so this is a small fraction of one observation. It only
# keeps the equations solvable where a regressor is not seen, such as winter under cloud.
_RIDGE = 1e-6


@helper
def _add_multiple(target: np.ndarray, row: int, factor: float, source: np.ndarray) -> None:
    total = target[row]
    for j in range(len(source)):
        total[j] += factor * source[j]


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
    seen, value = np.empty(lanes), np.empty(width)
    for segment in range(len(edges) - 1):
        size, total, regressors = np.zeros(lanes), np.zeros(width), np.zeros((k, lanes))
        for t in range(edges[segment], edges[segment + 1]):
            for j in range(width):
                value[j] = tile[t, j] if tile[t, j] == tile[t, j] else 0.0
                total[j] += value[j]
            for j in range(lanes):
                seen[j] = 1.0 if tile[t, j] == tile[t, j] else 0.0
                size[j] += seen[j]
            for a in range(k):
                _add_multiple(moment, a, design[t, a], value)
                _add_multiple(regressors, a, design[t, a], seen)
                for b in range(a, k):
                    _add_multiple(gram, a * k + b, design[t, a] * design[t, b], seen)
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
    for t in range(len(tile)):
        for a in range(design.shape[1]):
            _add_multiple(tile, t, -design[t, a], fitted[a])
