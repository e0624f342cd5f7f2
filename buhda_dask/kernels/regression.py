"""Season, trend and confounds: least squares for each series, beside one mean a segment.

With the segments in the fit, a step is neither absorbed by the regressors nor echoed through them.
"""

import functools
from typing import Any

import numpy as np

from .._jit import helper, kernel
from .lanes import LANES, count, double, get, put, where
from .tiles import greater, of_strip

# Regressors have a mean square of 1, so this is a small fraction of one observation. It only
# keeps the equations solvable where a regressor is not seen.
_RIDGE = 1e-6
_AT_ONCE = 4  # sums that share a sweep


@helper
def _moments(
    strip: np.ndarray, design: np.ndarray, pairs: np.ndarray, rows: tuple[int, int], out: np.ndarray
) -> None:
    """For each pair of the design's columns, the sum of their product with the strip."""
    for first in range(0, len(pairs), _AT_ONCE):
        at = pairs[first:]
        a = b = c = d = double(0)
        for t in range(*rows):
            x = get(strip, t)
            a += x * (design[t, at[0, 0]] * design[t, at[0, 1]])
            b += x * (design[t, at[1, 0]] * design[t, at[1, 1]])
            c += x * (design[t, at[2, 0]] * design[t, at[2, 1]])
            d += x * (design[t, at[3, 0]] * design[t, at[3, 1]])
        put(out, first, a)
        put(out, first + 1, b)
        put(out, first + 2, c)
        put(out, first + 3, d)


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


@functools.cache
def _pairs(n_columns: int) -> np.ndarray:
    """The upper triangle by rows, padded to whole sweeps."""
    pairs = np.transpose(np.triu_indices(n_columns)).astype(np.uint64)
    return np.ascontiguousarray(np.pad(pairs, ((0, -len(pairs) % _AT_ONCE), (0, 0))))


def coefficients(
    values: np.ndarray, design: np.ndarray, edges: np.ndarray, shrinks: bool = False
) -> np.ndarray:
    """The (strip, regressor, lane) coefficients of `design`, with a free mean between `edges`.

    With `shrinks` they have a prior as wide as the series' own spread. That leaves alone what the
    data settles, and keeps a season that is never seen in winter from swinging wildly there.
    """
    with_ones = np.ones((len(design), 1 + design.shape[1]))
    with_ones[:, 1:] = design
    return _coefficients(values, with_ones, _pairs(with_ones.shape[1]), edges, shrinks)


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
    values: np.ndarray, design: np.ndarray, pairs: np.ndarray, edges: np.ndarray, shrinks: bool
) -> np.ndarray:
    n, k, n_segments = values.shape[1], design.shape[1] - 1, len(edges) - 1
    fitted, sums = np.empty((len(values), k, LANES)), np.empty((len(pairs), LANES))
    seen, filled, moment = np.empty((n, LANES)), np.empty((n, LANES)), np.empty((k, LANES))
    gram, work = np.empty((k, k, LANES)), np.empty((k, k, LANES))
    means, sizes = np.empty((n_segments, k, LANES)), np.empty((n_segments, LANES))
    with_one, last_was_whole = pairs[: -(-(k + 1) // _AT_ONCE) * _AT_ONCE], False
    for s in range(len(values)):
        present, squares, freedom = 0, double(0), double(-k)
        for t in range(n):
            x = double(get(values, (s, t)))
            put(filled, t, where(x == x, x, 0))
            put(seen, t, double(x == x))
            squares += where(x == x, x * x, 0)
            present += count(x == x)
        is_whole = present == n * LANES
        if not (is_whole and last_was_whole):  # without gaps, strips share one Gram matrix
            gram.fill(0.0)
            for segment in range(n_segments):
                _moments(seen, design, pairs, (edges[segment], edges[segment + 1]), sums)
                size, pair = get(sums, 0), k + 1
                put(sizes, segment, size)
                for a in range(k):
                    mean = where(size > 0, get(sums, 1 + a) / size, 0)
                    put(means, (segment, a), mean)
                    for b in range(a, k):
                        _reduce(gram, (a, b), mean * get(sums, 1 + b) - get(sums, pair))
                        pair += 1
        last_was_whole = is_whole
        moment.fill(0.0)
        for segment in range(n_segments):
            _moments(filled, design, with_one, (edges[segment], edges[segment + 1]), sums)
            size, whole = get(sizes, segment), get(sums, 0)
            squares -= where(size > 0, whole * whole / size, 0)
            freedom += greater(size - 1, 0)
            for a in range(k):
                _reduce(moment, a, get(means, (segment, a)) * whole - get(sums, 1 + a))
        ridge = double(_RIDGE)
        for _ in range(1 + shrinks):
            _solve_ridge(gram, moment, ridge, work, fitted[s])
            residual = squares
            for a in range(k):
                residual -= get(fitted, (s, a)) * get(moment, a)
            noise_share = residual / squares * (freedom + k) / greater(freedom, 1)
            ridge = greater(noise_share, _RIDGE)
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
            t, u, v, w = first, min(first + 1, n - 1), min(first + 2, n - 1), min(first + 3, n - 1)
            a, b, c, d = (
                get(values, (s, t)),
                get(values, (s, u)),
                get(values, (s, v)),
                get(values, (s, w)),
            )
            for i in range(design.shape[1]):
                slope = get(fitted, (s, i)) * scale
                a, b = a - slope * design[t, i], b - slope * design[u, i]
                c, d = c - slope * design[v, i], d - slope * design[w, i]
            put(values, (s, t), a)
            put(values, (s, u), b)
            put(values, (s, v), c)
            put(values, (s, w), d)
