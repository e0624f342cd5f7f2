"""The evidence for a series' jumps, averaged over models of its noise (21)."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import helper, routine
from ..._tuning import BEND_SPREAD
from .least_squares import DESIGN_PRIOR, LINE, Observed, dot, subtract

# White noise plus AR(1): its memory a step, and its variance over that of the white part. The grid
# runs from white noise to what is all but a random walk.
MODELS = np.array(
    [
        *((0.0, 0.0), (0.5, 0.6), (0.5, 10.0)),
        *((0.85, 0.3), (0.85, 1.5), (0.85, 8.0), (0.85, 100.0)),
        *((0.98, 8.0), (0.98, 60.0), (0.98, 2000.0)),
    ]
)


class Whitened(NamedTuple):
    """Work space. The columns are the line, the design, each change's two, and the values."""

    columns: np.ndarray  # (m, column)
    innovations: np.ndarray  # (column, m)
    state: np.ndarray
    grams: np.ndarray  # (model, column, column)
    log_determinants: np.ndarray
    swept: np.ndarray
    log_likelihoods: np.ndarray
    log_p: np.ndarray  # (model, change)
    kept: np.ndarray


@routine
def whiten(
    work: Whitened,
    series: Observed,
    m: int,
    design: np.ndarray,
    changes: np.ndarray,
    models: np.ndarray,
) -> None:
    """Each model's Gram matrix, by a Kalman filter. Its noise has a scale of 1 a step."""
    first = LINE + design.shape[1]
    width, columns, state = first + 2 * len(changes) + 1, work.columns, work.state
    for i in range(m):
        columns[i, 0], columns[i, 1], columns[i, width - 1] = 1.0, series.time[i], series.values[i]
        for c in range(design.shape[1]):
            columns[i, LINE + c] = design[series.steps[i], c]
        for k, at in enumerate(changes):
            columns[i, first + 2 * k] = i >= at
            columns[i, first + 2 * k + 1] = (i >= at) * (series.time[i] - series.time[at])
    for model in models:
        memory, ratio = MODELS[model, 0], MODELS[model, 1]
        white = 1 / (1 + ratio * (1 - memory))
        variance, log_determinant, product = ratio * white, 0.0, 1.0
        for c in range(width):
            state[c] = 0.0
        for i in range(m):
            gap = series.steps[i] - series.steps[max(i - 1, 0)]
            decay = memory
            for _ in range(min(gap, 1000) - 1):
                decay *= memory
            variance = decay * decay * (variance - ratio * white) + ratio * white
            total = variance + white + (1 / series.weight[i] ** 2 - 1)
            gain, inverse = variance / total, 1 / math.sqrt(total)
            for c in range(width):
                innovation = columns[i, c] - decay * state[c]
                state[c] = decay * state[c] + gain * innovation
                work.innovations[c, i] = innovation * inverse
            variance, product = variance * (1 - gain), product * total
            if i % 16 == 15:
                log_determinant, product = log_determinant + math.log(product), 1.0
        work.log_determinants[model] = log_determinant + math.log(product)
        gram = work.grams[model]
        for a in range(width):
            for b in range(a, width):
                gram[a, b] = gram[b, a] = dot(work.innovations[a], work.innovations[b], m)
            if LINE <= a < width - 1:
                is_bend = a >= first and (a - first) % 2 == 1
                gram[a, a] += BEND_SPREAD**-2 if is_bend else DESIGN_PRIOR**2


@helper
def _sweep(matrix: np.ndarray, width: int, pivot: int) -> float:
    """The sweep operator, which brings one regressor into a fit. Returns the log of its pivot."""
    size = max(matrix[pivot, pivot], 1e-12)
    for row in range(width):
        if row != pivot:
            ratio = matrix[row, pivot] / size
            subtract(matrix[row], ratio, matrix[pivot], width)
            matrix[row, pivot] = -ratio
    for column in range(width):
        matrix[pivot, column] /= size
    matrix[pivot, pivot] = 1 / size
    return math.log(size)


@helper
def log_student_tail(square: float, freedom: float) -> float:
    """Of |t| beyond the root of `square`, by way of the matching normal deviate."""
    half = (freedom - 0.5) * math.log1p(square / freedom) / 2
    if half < 200:
        return math.log(math.erfc(math.sqrt(half)))
    return -half - 0.5 * math.log(math.pi * half)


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
    models: np.ndarray,
    strengths: np.ndarray,
) -> None:
    """The strength of each `kept` change. `prior` is the variance's: its weight, and its value."""
    width, swept = first + 2 * len(kept) + 1, work.swept
    for model in models:
        for row in range(width):
            for column in range(width):
                swept[row, column] = work.grams[model, row, column]
        log_determinant, freedom = work.log_determinants[model], m + prior[0]
        for c in range(width - 1):
            if c < first or kept[(c - first) // 2]:
                log_determinant += _sweep(swept, width, c)
                freedom -= 1
        freedom = max(freedom, 1.0)
        squares = max(swept[width - 1, width - 1], 1e-9) + prior[0] * prior[1]
        work.log_likelihoods[model] = -(log_determinant + freedom * math.log(squares)) / 2
        for k in range(len(kept)):
            c = first + 2 * k
            square = swept[c, width - 1] ** 2 / (swept[c, c] * squares / freedom) if kept[k] else 0
            work.log_p[model, k] = log_student_tail(square, freedom)
    for k in range(len(kept)):
        weighted = total = -1e300
        for model in models:
            weight = work.log_likelihoods[model] + log_shares[model]
            total = _log_sum(total, weight)
            weighted = _log_sum(weighted, weight + work.log_p[model, k])
        strengths[k] = (total - weighted - math.log(m)) / math.log(10)
