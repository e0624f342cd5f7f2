"""Season, trend and confounds: least squares for each series, beside one mean a segment.

With the segments in the fit, a step is neither absorbed by the regressors nor echoed through them.
"""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from ..kernels.lanes import LANES, count, double, get, put, where
from ..kernels.tiles import of_strip

# Regressors have a mean square of 1, so this is a small fraction of one observation. It only
# keeps the equations solvable where a regressor is not seen.
_RIDGE = 1e-6
_AT_ONCE = 4  # sums that share a sweep


@helper
def _moments(
    strip: np.ndarray, design: np.ndarray, a: int, rows: np.ndarray, out: np.ndarray
) -> None:
    """Over `rows`: the strip's product with column `a` of the design, and each from `a` on."""
    for b in range(a, design.shape[1] - _AT_ONCE + 1, _AT_ONCE):
        first = second = third = fourth = double(0)
        for t in rows:
            row = design[t]
            x = get(strip, t) * row[np.uint64(a)]
            first, second = first + x * row[np.uint64(b)], second + x * row[np.uint64(b + 1)]
            third, fourth = third + x * row[np.uint64(b + 2)], fourth + x * row[np.uint64(b + 3)]
        put(out, b, first)
        put(out, b + 1, second)
        put(out, b + 2, third)
        put(out, b + 3, fourth)


@helper
def _reduce(array: np.ndarray, index: Any, amount: Any) -> None:
    put(array, index, get(array, index) - amount)


@helper
def _eliminate(gram: np.ndarray, ridge: Any) -> None:
    """Gaussian elimination on the upper triangle. Its multipliers go in the lower."""
    k = len(gram)
    for a in range(k):
        put(gram, (a, a), get(gram, (a, a)) + ridge)
        for b in range(a + 1, k):
            ratio = get(gram, (a, b)) / get(gram, (a, a))
            put(gram, (b, a), ratio)
            for c in range(b, k):
                _reduce(gram, (b, c), ratio * get(gram, (a, c)))


@helper
def _solve(eliminated: np.ndarray, moment: np.ndarray) -> None:
    k = len(moment)
    for a in range(k):
        for b in range(a + 1, k):
            _reduce(moment, b, get(eliminated, (b, a)) * get(moment, a))
    for a in range(k - 1, -1, -1):
        for b in range(a + 1, k):
            _reduce(moment, a, get(eliminated, (a, b)) * get(moment, b))
        put(moment, a, get(moment, a) / get(eliminated, (a, a)))


def coefficients(values: np.ndarray, design: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The (strip, regressor, lane) coefficients of `design`, with a free mean between `edges`."""
    padded = np.zeros((len(design), design.shape[1] + _AT_ONCE))  # to whole sweeps
    padded[:, 0] = 1
    padded[:, 1 : design.shape[1] + 1] = design
    products = np.vstack(
        [np.einsum("ta,tb->ab", design, design), np.add.reduceat(design, edges[:-1])]
    )
    return _coefficients(values, padded, products, edges)


@helper
def _solve_ridge(
    gram: np.ndarray, moment: np.ndarray, ridge: Any, work: np.ndarray, out: np.ndarray
) -> None:
    for a in range(len(gram)):
        put(out, a, get(moment, a))
        for b in range(a, len(gram)):
            put(work, (a, b), get(gram, (a, b)))
    _eliminate(work, ridge)
    _solve(work, out)


@kernel
def _coefficients(
    values: np.ndarray, design: np.ndarray, products: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """`products` holds the design's Gram matrix, and then its sum in each segment.

    A strip's own are those less its gaps' part. Gaps come in patches, so few rows have any.
    """
    n = values.shape[1]
    k = design.shape[1] - _AT_ONCE
    n_segments = len(edges) - 1
    fitted, sums = np.empty((len(values), k, LANES)), np.empty((k + _AT_ONCE, LANES))
    missing = np.empty((n, LANES))
    filled = np.empty((n, LANES))
    moment = np.empty((k, LANES))
    gram, work = np.empty((k, k, LANES)), np.empty((k, k, LANES))
    means = np.empty((n_segments, k, LANES))
    rows = np.empty((2, n + 1), np.uint64)
    ends = np.zeros((2, n_segments + 1), np.int64)
    last_was_whole, ones = False, edges[0]  # a literal 0 would compile `_moments` again
    for s in range(len(values)):
        n_gaps = n_seen = 0
        for segment in range(n_segments):
            for t in range(edges[segment], edges[segment + 1]):
                x = double(get(values, (s, t)))
                put(filled, t, where(x == x, x, 0))
                put(missing, t, double(~(x == x)))
                rows[0, n_gaps] = t
                rows[1, n_seen] = t
                present = count(x == x)
                n_gaps = n_gaps + (present < LANES)
                n_seen = n_seen + (present > 0)
            ends[0, segment + 1] = n_gaps
            ends[1, segment + 1] = n_seen
        if n_gaps or not last_was_whole:  # without gaps, strips share one Gram matrix
            for a in range(k):
                _moments(missing, design, 1 + a, rows[0, :n_gaps], sums)
                for b in range(a, k):
                    put(gram, (a, b), products[a, b] - get(sums, 1 + b))
            for segment in range(n_segments):
                _moments(
                    missing, design, ones, rows[0, ends[0, segment] : ends[0, segment + 1]], sums
                )
                size = (edges[segment + 1] - edges[segment]) - get(sums, 0)
                inverse = where(size > 0, 1 / size, 0)
                for a in range(k):
                    put(sums, 1 + a, products[k + segment, a] - get(sums, 1 + a))
                for a in range(k):
                    mean = get(sums, 1 + a) * inverse
                    put(means, (segment, a), mean)
                    for b in range(a, k):
                        _reduce(gram, (a, b), mean * get(sums, 1 + b))
        last_was_whole = not n_gaps
        moment.fill(0.0)
        for segment in range(n_segments):
            _moments(filled, design, ones, rows[1, ends[1, segment] : ends[1, segment + 1]], sums)
            whole = get(sums, 0)
            for a in range(k):
                _reduce(moment, a, get(means, (segment, a)) * whole - get(sums, 1 + a))
        _solve_ridge(gram, moment, double(_RIDGE), work, fitted[s])
    return fitted


@kernel
def subtract_fit(
    values: np.ndarray, design: np.ndarray, fitted: np.ndarray, unit: np.ndarray
) -> None:
    """`unit` is that of each series' coefficients."""
    n = len(design)
    for s in range(len(values)):
        scale = of_strip(unit, s)
        for first in range(0, n, _AT_ONCE):
            t = first
            u = min(first + 1, n - 1)
            v = min(first + 2, n - 1)
            w = min(first + 3, n - 1)
            a = get(values, (s, t))
            b = get(values, (s, u))
            c = get(values, (s, v))
            d = get(values, (s, w))
            for i in range(design.shape[1]):
                slope = get(fitted, (s, i)) * scale
                a = a - slope * design[t, i]
                b = b - slope * design[u, i]
                c = c - slope * design[v, i]
                d = d - slope * design[w, i]
            put(values, (s, t), a)
            put(values, (s, u), b)
            put(values, (s, v), c)
            put(values, (s, w), d)
