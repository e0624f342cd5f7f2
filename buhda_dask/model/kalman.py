"""The Kalman filter, which whitens a series under any noise of the family.

A value's weight w adds white noise of variance 1 / w - 1, which is its `extra`. An infinite `extra`
is a gap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._jit import helper, inlined_summation, routine, summation
from ..kernels.lanes import LANES, count, double, get, load, put, sqrt, store
from ..kernels.memory import empty
from ..kernels.tiles import greater, of_strip
from .noises import Noises

_AT_ONCE = 4  # values that are added to the Gram matrices in one sweep


class Filter(NamedTuple):
    """Work space for `add_grams`, which gives each lane a noise."""

    state: np.ndarray  # (column, 2, lane)
    innovations: np.ndarray  # (column, value, lane)
    product: np.ndarray  # (1, lane)

    @classmethod
    def of(cls, n_columns: int) -> "Filter":
        shapes = (n_columns, 2, LANES), (n_columns, _AT_ONCE, LANES), (1, LANES)
        return cls(*(empty(shape, np.float64) for shape in shapes))


@helper
def _stationary(a: Any, b: Any, innovation: Any) -> tuple[Any, Any, Any]:
    """Return the state's covariance before any value, as its elements 00, 01 and 11."""
    variance = innovation * (1 - b) / ((1 + b) * ((1 - b) * (1 - b) - a * a))
    return variance, variance * a / (1 - b), variance


@helper
def _updated(covariance: tuple[Any, Any, Any], gains: tuple[Any, Any]) -> tuple[Any, Any, Any]:
    p00, p01, p11 = covariance
    return p00 - gains[0] * p00, p01 - gains[0] * p01, p11 - gains[1] * p01


@helper
def _predicted(
    covariance: tuple[Any, Any, Any], a: Any, b: Any, innovation: Any
) -> tuple[Any, Any, Any]:
    p00, p01, p11 = covariance
    cross = a * p00 + b * p01
    return a * cross + b * (a * p01 + b * p11) + innovation, cross, p00


@routine
def set_filter(
    noises: Noises, noise: int, rows: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Write one noise's filter into `out`, for values with those `weights` and `rows` of the grid.

    Its shape is (7, value): the innovation's inverse scale, and then the two rows of the matrix
    that takes the state and the value to the state at the next value.
    """
    a = noises.first[noise]
    b = noises.second[noise]
    innovation = noises.innovation[noise]
    if innovation == 0:
        for i in range(len(rows)):
            out[0, i] = math.sqrt(weights[i])
        out[3, 0] = 0
        return
    covariance = _stationary(a, b, innovation)
    for i in range(len(rows)):
        precision = 1 / max(covariance[0] + noises.white[noise] + 1 / weights[i] - 1, 1e-30)
        gains = covariance[0] * precision, covariance[1] * precision
        covariance = _updated(covariance, gains)
        now = (1 - gains[0], 0.0, gains[0])
        last = (-gains[1], 1.0, gains[1])
        for _ in range(rows[min(i + 1, len(rows) - 1)] - rows[i]):
            covariance = _predicted(covariance, a, b, innovation)
            ahead = (a * now[0] + b * last[0], a * now[1] + b * last[1], a * now[2] + b * last[2])
            now, last = ahead, now
        out[0, i] = math.sqrt(precision)
        out[1, i], out[2, i], out[3, i] = now
        out[4, i], out[5, i], out[6, i] = last


@summation
def whiten_from(filter: np.ndarray, values: np.ndarray, start: int) -> None:
    """Replace `values` by their innovations. Those before `start` are taken to be 0."""
    steps = range(np.uint64(start), np.uint64(len(values)))
    if filter[3, 0] == 0:  # white noise, which needs no recursion
        for i in steps:
            values[i] *= filter[0, i]
        return
    now = last = 0.0
    for i in steps:
        x = values[i]
        values[i] = (x - now) * filter[0, i]
        ahead = filter[3, i] * x + filter[2, i] * last + filter[1, i] * now
        last = filter[6, i] * x + filter[5, i] * last + filter[4, i] * now
        now = ahead


@helper
def _add_products(gram: np.ndarray, j: int, values: np.ndarray, width: int) -> None:
    room = gram.shape[2] - j
    for a in range(width):
        p, q = get(values, (a, 0)), get(values, (a, 1))
        r, s = get(values, (a, 2)), get(values, (a, 3))
        for b in range(a, width):
            some = p * get(values, (b, 0)) + q * get(values, (b, 1))
            more = r * get(values, (b, 2)) + s * get(values, (b, 3))
            store(gram, (a, b, j), room, load(gram, (a, b, j), room) + (some + more))


@summation
def add_grams(
    noises: Noises,
    table: np.ndarray,
    extra: np.ndarray,
    work: Filter,
    gram: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    """Whiten the (row, column) `table` by every noise, in one pass for each strip of noises.

    This adds to the upper triangles of the (column, column, noise) `gram`, and to the log
    determinant of each noise's covariance. `extra` has an element for each row that is used.
    """
    for strip in range(-(-len(noises.white) // LANES)):
        _add_strip(noises, strip, table, extra, work, gram, log_determinant)


@inlined_summation
def _add_strip(
    noises: Noises,
    strip: int,
    table: np.ndarray,
    extra: np.ndarray,
    work: Filter,
    gram: np.ndarray,
    log_determinant: np.ndarray,
) -> None:
    a, b = of_strip(noises.first, strip), of_strip(noises.second, strip)
    innovation, white = of_strip(noises.innovation, strip), of_strip(noises.white, strip)
    covariance = _stationary(a, b, innovation)
    width = table.shape[1]
    first = strip * LANES
    for c in range(width):
        put(work.state, (c, 0), 0.0)
        put(work.state, (c, 1), 0.0)
    product = double(1)
    slot = 0
    for t in range(len(extra)):
        if extra[t] < np.inf:
            variance = greater(covariance[0] + white + extra[t], 1e-30)
            precision = 1 / variance
            gains = (covariance[0] * precision, covariance[1] * precision)
            inverse = sqrt(precision)
            covariance = _updated(covariance, gains)
            product = product * variance
            for c in range(width):
                now, last = get(work.state, (c, 0)), get(work.state, (c, 1))
                error = table[t, c] - now
                updated = now + gains[0] * error
                put(work.innovations, (c, slot), error * inverse)
                put(work.state, (c, 0), a * updated + b * (last + gains[1] * error))
                put(work.state, (c, 1), updated)
            slot += 1
        else:
            for c in range(width):
                now = get(work.state, (c, 0))
                put(work.state, (c, 0), a * now + b * get(work.state, (c, 1)))
                put(work.state, (c, 1), now)
        covariance = _predicted(covariance, a, b, innovation)
        is_last = t == len(extra) - 1
        if slot == _AT_ONCE or is_last:
            for unused in range(slot, _AT_ONCE):
                for c in range(width):
                    put(work.innovations, (c, unused), 0.0)
            _add_products(gram, first, work.innovations, width)
            slot = 0
            if is_last or count((product < 1e-150) | (product > 1e150)):
                put(work.product, 0, product)
                for lane in range(min(LANES, len(noises.white) - first)):
                    log_determinant[first + lane] += math.log(work.product[0, lane])
                product = double(1)
