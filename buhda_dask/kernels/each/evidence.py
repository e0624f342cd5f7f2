"""The evidence for a series' jumps, averaged over models of its noise (21)."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._jit import helper, routine
from ..._tuning import BEND_SPREAD, DESIGN_PRIOR
from ..elementary import log
from ..lanes import LANES, double, get, put, single, sqrt
from ..memory import zeros
from ..tails import student_tail
from ..tiles import greater
from .least_squares import LINE, Observed

# White noise plus AR(1): its memory a step, and its variance over that of the white part. The grid
# runs from white noise to what is all but a random walk.
MODELS = np.array(
    [
        *((0.0, 0.0), (0.5, 0.6), (0.5, 10.0)),
        *((0.85, 0.3), (0.85, 1.5), (0.85, 8.0), (0.85, 100.0)),
        *((0.98, 8.0), (0.98, 60.0), (0.98, 2000.0)),
    ]
)

_MODELS_BY_LANE = np.ascontiguousarray(np.pad(MODELS, ((0, LANES - len(MODELS)), (0, 0))).T)
_AT_ONCE = 4  # values that are added to the Gram matrices in one sweep
_LOG_10 = math.log(10)


class Whitened(NamedTuple):
    """Work space, with a lane a model.

    The columns are the line, the design, each change's two, and the values.
    """

    row: np.ndarray  # of the columns, at one value
    innovations: np.ndarray  # (column, value, lane)
    state: np.ndarray
    gram: np.ndarray  # its upper triangle
    swept: np.ndarray
    logs: np.ndarray  # (2, lane): the determinant of the noise, and the likelihood
    kept: np.ndarray

    @classmethod
    def of(cls, width: int) -> "Whitened":
        shapes = (width, _AT_ONCE), (width,), (width, width), (width, width), (2,)
        lanes = (zeros((*shape, LANES)) for shape in shapes)
        return cls(np.empty(width), *lanes, np.empty(width, bool))  # type: ignore[call-arg]


@helper
def _fill_row(
    row: np.ndarray, series: Observed, i: int, design: np.ndarray, changes: np.ndarray
) -> None:
    first = LINE + design.shape[1]
    row[0], row[1], row[first + 2 * len(changes)] = 1.0, series.time[i], series.values[i]
    for c in range(design.shape[1]):
        row[LINE + c] = design[series.steps[i], c]
    for k, at in enumerate(changes):
        row[first + 2 * k] = i >= at
        row[first + 2 * k + 1] = (i >= at) * (series.time[i] - series.time[at])


@helper
def _add_products(gram: np.ndarray, values: np.ndarray, width: int) -> None:
    for a in range(width):
        p, q = get(values, (a, 0)), get(values, (a, 1))
        r, s = get(values, (a, 2)), get(values, (a, 3))
        for b in range(a, width):
            some = p * get(values, (b, 0)) + q * get(values, (b, 1))
            more = r * get(values, (b, 2)) + s * get(values, (b, 3))
            put(gram, (a, b), get(gram, (a, b)) + (some + more))


@routine
def whiten(
    work: Whitened, series: Observed, m: int, design: np.ndarray, changes: np.ndarray
) -> None:
    """Each model's Gram matrix, by a Kalman filter. Its noise has a scale of 1 a step."""
    first, gram = LINE + design.shape[1], work.gram
    width = first + 2 * len(changes) + 1
    memory, ratio = get(_MODELS_BY_LANE, 0), get(_MODELS_BY_LANE, 1)
    white = 1 / (1 + ratio * (1 - memory))
    variance = red = ratio * white
    log_determinant = double(0)
    for a in range(width):
        put(work.state, a, 0.0)
        for b in range(a, width):
            put(gram, (a, b), 0.0)
        if LINE <= a < width - 1:
            is_bend = a >= first and (a - first) % 2 == 1
            put(gram, (a, a), BEND_SPREAD**-2 if is_bend else DESIGN_PRIOR**2)
    for start in range(0, m, _AT_ONCE):
        product = double(1)
        for slot in range(_AT_ONCE):
            i, decay, gain, inverse = start + slot, memory, double(0), double(0)
            if i < m:
                for _ in range(min(series.steps[i] - series.steps[max(i - 1, 0)], 1000) - 1):
                    decay = decay * memory
                variance = decay * decay * (variance - red) + red
                whole = variance + white + (1 / series.weight[i] ** 2 - 1)
                precision = 1 / whole
                gain, inverse, product = variance * precision, sqrt(precision), product * whole
                variance = variance * (1 - gain)
                _fill_row(work.row, series, i, design, changes)
            for c in range(width):
                expected = decay * get(work.state, c)
                innovation = work.row[c] - expected
                put(work.state, c, expected + gain * innovation)
                put(work.innovations, (c, slot), innovation * inverse)
        _add_products(gram, work.innovations, width)
        log_determinant += double(log(single(product)))
    put(work.logs, 0, log_determinant)


@helper
def _sweep(matrix: np.ndarray, width: int, pivot: int) -> Any:
    """The sweep operator on an upper triangle, which brings one regressor into a fit.

    Returns the log of its pivot.
    """
    size = greater(get(matrix, (pivot, pivot)), 1e-12)
    inverse = 1 / size
    for a in range(pivot):
        put(matrix, (pivot, a), get(matrix, (a, pivot)))
    for a in range(width):
        if a != pivot:
            ratio = get(matrix, (pivot, a)) * inverse
            for b in range(a, width):
                put(matrix, (a, b), get(matrix, (a, b)) - ratio * get(matrix, (pivot, b)))
    for a in range(width):
        put(matrix, (min(a, pivot), max(a, pivot)), get(matrix, (pivot, a)) * inverse)
    put(matrix, (pivot, pivot), 0 - inverse)
    return double(log(single(size)))


@helper
def _log_sum(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@routine
def weigh(
    work: Whitened,
    m: int,
    first: int,
    kept: np.ndarray,
    prior: tuple[float, float],
    log_shares: np.ndarray,
    strengths: np.ndarray,
) -> None:
    """The strength of each `kept` change. `prior` is the variance's: its weight, and its value."""
    last, swept = first + 2 * len(kept), work.swept
    for a in range(last + 1):
        for b in range(a, last + 1):
            put(swept, (a, b), get(work.gram, (a, b)))
    log_determinant, freedom = get(work.logs, 0), m + prior[0]
    for c in range(last):
        if c < first or kept[(c - first) // 2]:
            log_determinant += _sweep(swept, last + 1, c)
            freedom -= 1
    freedom, whole = max(freedom, 1.0), -1e300
    put(swept, (last, last), greater(get(swept, (last, last)), 1e-9) + prior[0] * prior[1])
    put(work.logs, 1, log_determinant)
    for model in range(len(log_shares)):
        log_squares = math.log(swept[last, last, model])
        work.logs[1, model] = -(work.logs[1, model] + freedom * log_squares) / 2
        whole = _log_sum(whole, work.logs[1, model] + log_shares[model])
    for k in range(len(kept)):
        c, weighted = first + 2 * k, -1e300
        for model in range(len(log_shares) if kept[k] else 0):
            variance = -swept[c, c, model] * swept[last, last, model] / freedom
            log_p = -_LOG_10 * student_tail(swept[c, last, model] ** 2 / variance, freedom)
            weighted = _log_sum(weighted, work.logs[1, model] + log_shares[model] + log_p)
        strengths[k] = (whole - weighted - math.log(m)) / _LOG_10
