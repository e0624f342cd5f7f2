"""CUSUM contrasts of a block at triples (u, v, w), and their reductions over its series.

Each function takes the block's prefix sums and counts, and one weight a series: the inverse of its
noise variance, or 0 to leave it out.
"""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from .counts import before, expect
from .lanes import (
    LANES,
    count,
    double,
    largest,
    like,
    load,
    prefetch,
    single,
    sqrt,
    store,
    total,
    where,
)
from .memory import empty
from .tiles import greater

_WIDTH = 4096  # series at a time, so that triples find their neighbours' rows in the cache
_SOFT_KNEE = 4 * float(np.log(2))


@helper
def _contrast(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray, i: int, j: int
) -> tuple[Any, Any, Any]:
    """At triple `i`, from series `j` on: the squared CUSUMs, their signs, and which exist."""
    u, v, w, room = triples[i, 0], triples[i, 1], triples[i, 2], len(weights) - j
    following = min(i + 1, len(triples) - 1)
    x, y, z = triples[following, 0], triples[following, 1], triples[following, 2]
    for row in (x, y, z):
        prefetch(sums, (row, j))
    weight, middle = load(weights, j, room), load(sums, (v, j), room)
    left, right = middle - load(sums, (u, j), room), load(sums, (w, j), room) - middle
    if len(counts) == 0:
        a, b = like(v - u, sums), like(w - v, sums)
        contrast = b * left - a * right
        return contrast * weight * (1 / (a * b * (a + b))) * contrast, contrast, weight > 0
    for row in (x, y, z):
        expect(counts, len(sums), row, j)
    at_v = before(counts, len(sums), v, j)
    a = like(at_v - before(counts, len(sums), u, j), sums)
    b = like(before(counts, len(sums), w, j) - at_v, sums)
    size, contrast = a * b * (a + b), b * left - a * right
    square = where(size > 0, contrast * weight * (1 / size) * contrast, 0)
    return square, contrast, (size > 0) & (weight > 0)


@kernel
def norms(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    """A row a triple: the sum of squared CUSUMs, the largest, and the series that have one."""
    out = np.zeros((len(triples), 3))
    for start in range(0, len(weights), _WIDTH):
        for i in range(len(triples)):
            whole, top, present = double(0), like(0, sums), 0
            for j in range(start, min(start + _WIDTH, len(weights)), LANES):
                square, _, has_one = _contrast(sums, counts, weights, triples, i, j)
                whole, top = whole + double(square), greater(square, top)
                present += count(has_one)
            out[i, 0] += total(whole)
            out[i, 1] = max(out[i, 1], largest(top))
            out[i, 2] += present
    return out


@helper
def _softplus(square: Any, slope: float, offset: float) -> Any:
    y = slope * square + offset
    rise = greater(y + _SOFT_KNEE, 0)
    return double(where(square > 0, where(y > _SOFT_KNEE, y, 0.25 / _SOFT_KNEE * rise * rise), 0))


@kernel
def mixtures(
    sums: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    triples: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """A row a triple: the series that have a CUSUM C, the sum of C², then those of two mixtures.

    Mixture k sums softplus(slopes[triple, k] C² + offsets[k]), with a parabola for the knee.
    """
    out = np.zeros((len(triples), 4))
    for start in range(0, len(weights), _WIDTH):
        for i in range(len(triples)):
            whole = first = second = double(0)
            present = 0
            for j in range(start, min(start + _WIDTH, len(weights)), LANES):
                square, _, has_one = _contrast(sums, counts, weights, triples, i, j)
                whole, present = whole + double(square), present + count(has_one)
                first += _softplus(single(square), slopes[i, 0], offsets[0])
                second += _softplus(single(square), slopes[i, 1], offsets[1])
            out[i, 0] += present
            out[i, 1] += total(whole)
            out[i, 2] += total(first)
            out[i, 3] += total(second)
    return out


@kernel
def squared_cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    out = np.empty((len(triples), len(weights)), sums.dtype)
    for i in range(len(triples)):
        for j in range(0, len(weights), LANES):
            store(out, (i, j), len(weights) - j, _contrast(sums, counts, weights, triples, i, j)[0])
    return out


@kernel
def exceedances(
    sums: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    triples: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """How many squared CUSUMs exceed each of a triple's ascending `levels`."""
    out, squares = np.zeros(levels.shape), np.empty(LANES)
    for i in range(len(triples)):
        for j in range(0, len(weights), LANES):
            lanes = double(_contrast(sums, counts, weights, triples, i, j)[0])
            if count(lanes > levels[i, 0]):
                store(squares, 0, LANES, lanes)
                for square in squares:
                    if square > levels[i, 0]:
                        out[i, np.searchsorted(levels[i], square) - 1] += 1
        out[i] = np.cumsum(out[i, ::-1])[::-1]
    return out


def cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    """The signed CUSUMs as a (triple, series) array, in float32."""
    return _cusums(sums, counts, weights, triples, empty((len(triples), len(weights)), np.float32))


@kernel
def _cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray, out: np.ndarray
) -> np.ndarray:
    for i in range(len(triples)):
        for j in range(0, len(weights), LANES):
            square, sign, _ = _contrast(sums, counts, weights, triples, i, j)
            store(out, (i, j), len(weights) - j, where(sign < 0, -1 * sqrt(square), sqrt(square)))
    return out
