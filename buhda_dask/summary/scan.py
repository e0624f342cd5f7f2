"""Each series' largest CUSUM over windows of many lengths, and the date at which it lies."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._jit import helper, kernel
from ..kernels.memory import empty, temporaries

_MEAN_SIZE = math.sqrt(2 / math.pi)  # of a standard normal deviate
_FEWEST_WINDOWS = 16  # side by side, from which their mean size tells the noise


class Scan(NamedTuple):
    """Each array is over the series."""

    largest: np.ndarray  # squared CUSUM, in variances of the noise from step to step
    score: np.ndarray  # the largest over the usual one of its length, so slow noise does not count
    date: np.ndarray  # of the score, where that reaches the least that was asked for

    @classmethod
    def zeros(cls, n_series: int) -> "Scan":
        return cls(np.zeros(n_series, "f4"), np.zeros(n_series, "f4"), np.zeros(n_series, np.int64))


def scanned(residuals: np.ndarray, seen: np.ndarray, shortest: int, least: float) -> Scan:
    """Scan (step, series) `residuals`, in noise scales and with 0 in gaps.

    Windows have `shortest` steps on each side, and twice, four times… as many.
    """
    n_steps, n_series = residuals.shape
    out = Scan.zeros(n_series)
    with temporaries():
        running = empty((2, n_steps + 1, n_series), np.float32)
        running[:, 0] = 0
        _scan(residuals, seen, shortest, least, running[0], running[1], out)
    out.score[out.score < least] = 0
    return out


@helper
def _square(sums: np.ndarray, counts: np.ndarray, u: Any, v: Any, w: Any, j: Any) -> float:
    a, b = counts[v, j] - counts[u, j], counts[w, j] - counts[v, j]
    gap = (sums[w, j] - sums[v, j]) * a - (sums[v, j] - sums[u, j]) * b
    spread = a * b * (a + b)
    return gap * gap / (spread if spread > 1 else np.float32(1))  # type: ignore[no-any-return]


@kernel
def _scan(
    residuals: np.ndarray,
    seen: np.ndarray,
    shortest: int,
    least: float,
    sums: np.ndarray,
    counts: np.ndarray,
    out: Scan,
) -> None:
    n_steps, n_series = residuals.shape
    for t in range(n_steps):
        last, following = sums[t], sums[t + 1]
        for j in range(n_series):
            following[j] = last[j] + residuals[t, j]
        last, following = counts[t], counts[t + 1]
        for j in range(n_series):
            following[j] = last[j] + np.float32(seen[t, j])
    work = np.empty((6, n_series), np.float32)
    squares = work[0]
    peak = work[1]
    place = work[2]
    sizes = work[3]
    usual = work[4]
    sides = work[5]
    for j in range(n_series):
        usual[j] = 1
    side = shortest
    while side == shortest or side < n_steps:
        stride = max(side // 4, 1)
        for j in range(n_series):
            peak[j] = place[j] = sizes[j] = 0
        for v in range(stride, n_steps, stride):
            u = max(v - side, 0)
            w = min(v + side, n_steps)
            for j in range(n_series):
                squares[j] = _square(
                    sums, counts, np.uint64(u), np.uint64(v), np.uint64(w), np.uint64(j)
                )
            for j in range(n_series):
                square = squares[j]
                best = peak[j]
                at = place[j]
                place[j] = np.float32(v) if square > best else at
                peak[j] = square if square > best else best
            for j in range(n_series if side * _FEWEST_WINDOWS <= n_steps else 0):
                sizes[j] += np.sqrt(squares[j])
        for j in range(n_series):
            if side * _FEWEST_WINDOWS <= n_steps:
                usual[j] = max((sizes[j] / ((n_steps - 1) // stride) / _MEAN_SIZE) ** 2, 1)
            out.largest[j] = max(out.largest[j], peak[j])
            if peak[j] / usual[j] > out.score[j]:
                out.score[j], out.date[j], sides[j] = peak[j] / usual[j], place[j], side
        side *= 2
    for j in range(n_series):
        if out.score[j] >= least:
            side = int(sides[j])
            middle = out.date[j]
            most = 0.0
            u = max(middle - side, 0)
            w = min(middle + side, n_steps)
            for v in range(max(middle - side // 2, 1), min(middle + side // 2 + 1, n_steps)):
                if seen[v, j] and _square(sums, counts, u, v, w, j) > most:
                    most = _square(sums, counts, u, v, w, j)
                    out.date[j] = v
