"""One series' noise scale, and the clipping of its spikes, from the residual of a first fit."""

import math

import numpy as np

from ..._jit import helper, routine
from ..._tuning import CLIP, TRIM
from .least_squares import Observed


@routine
def step_scale(residual: np.ndarray, values: np.ndarray, m: int) -> float:
    """The trimmed root mean square of the differences, over √2. Ties leave nothing to trim by."""
    absolute, ties = 0.0, 0
    for i in range(1, m):
        absolute += abs(residual[i] - residual[i - 1])
        ties += values[i] == values[i - 1]
    spread = absolute / (m - 1) * math.sqrt(math.pi / 2)
    for _ in range(2):
        squares, count, limit = 0.0, 0, math.inf if 4 * ties > m else TRIM * spread
        for i in range(1, m):
            difference = abs(residual[i] - residual[i - 1])
            is_kept = difference <= limit
            squares, count = squares + is_kept * difference**2, count + is_kept
        spread = math.sqrt(squares / count)
    return spread / math.sqrt(2)


@helper
def _middle(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@routine
def clip_spikes(series: Observed, residual: np.ndarray, m: int, scale: float) -> None:
    """About a running median of five, and of three at the ends: so two values can be a change."""
    for i in range(m):
        if 2 <= i < m - 2:
            a, b, c, d = residual[i - 2], residual[i - 1], residual[i + 1], residual[i + 2]
            median = _middle(residual[i], max(min(a, b), min(c, d)), min(max(a, b), max(c, d)))
        else:
            centre = min(max(i, 1), m - 2)
            median = _middle(residual[centre - 1], residual[centre], residual[centre + 1])
        limit, departure = CLIP * scale / series.weight[i], residual[i] - median
        series.values[i] += min(max(departure, -limit), limit) - departure
