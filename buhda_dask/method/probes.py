"""*Probes*: balanced CUSUMs of a sample of series, with 1, 2, 4… steps on each side.

A probe that spans no change is a draw from the very distribution that the thresholds need.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._jit import kernel, subroutine
from .panel import triples_of

_PROBE_VALUES = 2**15  # at each length
_FEWEST_PROBES = 48
_GRAM_VALUES = 2**17
_LONGEST_ROW = 5.0  # times the median squared length


class Sample(NamedTuple):
    cusums: Callable[[np.ndarray], np.ndarray]  # (triple, series); 0 where a side is empty
    present: Callable[[np.ndarray], np.ndarray]  # series that have each triple's CUSUM
    n_steps: int
    n_series: int
    weight_error: float
    known_scale: bool


class Probes:
    """The probes of one length."""

    def __init__(self, sample: Sample, length: int) -> None:
        most = max(_PROBE_VALUES // sample.n_series, _FEWEST_PROBES)
        span = sample.n_steps - 2 * length
        count = min(span // max(length // 4, 1) + 1, most)
        self.middles = length + (np.arange(count) * (span / max(count - 1, 1)) + 0.5).astype(int)
        self.length = length
        self.triples = triples_of(self.middles - length, self.middles, self.middles + length)
        self._cusums = sample.cusums(self.triples)
        self.present = sample.present(self.triples)
        # Averaging thins real tails, so in a long probe a large square is likelier a change.
        cap = 25.0 if length <= 2 else 9.0
        self.second, self.kurtosis = _moments(self._cusums, self.present, cap)
        self._products: tuple[np.ndarray, np.ndarray] | None = None

    def clear_of(self, changes: np.ndarray) -> tuple[np.ndarray, float]:
        """The probes that span no change, and how many without overlap they are worth."""
        return _clear_of(self.middles, self.length, self.present, changes)

    def correlation(self, clear: np.ndarray, independent: float) -> tuple[float, float]:
        """The series' mean squared correlation, and the mean product round a triangle of them.

        Both are read from the probes' Gram matrix, leaving out pairs close enough to be dependent.
        """
        n_series = self._cusums.shape[1]
        if n_series < 2:
            return 0.0, 0.0
        most = min(max(_GRAM_VALUES // n_series, _FEWEST_PROBES), 2 * _FEWEST_PROBES)
        some = slice(None, None, -(-len(clear) // most))
        second = self.second[some]
        if self._products is None:
            # Only outliers are shortened: rows of equal length would understate the correlation.
            lengths = np.sqrt(np.maximum(second, _LONGEST_ROW * np.median(second)) + 1e-30)
            rows = self._cusums[some] / lengths[:, None].astype(np.float32)
            gram = (rows @ rows.T).astype(float)
            rows *= rows
            self._products = gram, (rows @ rows.T).astype(float)
        gram, own = self._products
        usable = clear[some] & (second > 0)
        pairs, links, products = _pairs(gram, own, self.middles[some].copy(), usable, self.length)
        pairs -= 3 / (n_series * max(min(independent, usable.sum()), 1))
        if pairs <= 0:
            return 0.0, 0.0
        triangles = np.sum(products @ products * products)
        triangles /= max(np.sum(links @ links * links), 1e-30)
        triangles -= 3 * pairs / n_series + 1 / n_series**2
        pairs = min(pairs, 1.0)
        return float(pairs), float(min(max(triangles, pairs**2), pairs**1.5))


def skewness(sample: Sample, middles: np.ndarray) -> float:
    """The series' root mean square skewness, from one value against the eight before it.

    Each series' third moment is taken twice, on separate probes, so that noise cancels.
    """
    middles = middles[middles >= 8]
    if len(middles) < 8:
        return 0.0
    first, second = _third_moments(sample.cusums(triples_of(middles - 8, middles, middles + 1)))
    products = first * second
    square = products.mean() - 2 * products.std() / np.sqrt(len(products))
    return float(np.sqrt(max(square, 0.0)) * np.sqrt(72) / 7)


@kernel
def _clear_of(
    middles: np.ndarray, length: int, present: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, float]:
    clear, independent = present > 0, 0.0
    following, last = 0, -2 * length
    for i, middle in enumerate(middles):
        while following < len(changes) and changes[following] <= middle - length:
            following += 1
        if following < len(changes) and changes[following] < middle + length:
            clear[i] = False
        if clear[i]:
            independent += min((middle - last) / (2 * length), 1.0)
            last = middle
    return clear, independent


@kernel
def _pairs(
    gram: np.ndarray, own: np.ndarray, middles: np.ndarray, usable: np.ndarray, length: int
) -> tuple[float, np.ndarray, np.ndarray]:
    """The mean squared correlation; then the lengths' products and `gram`, for distant pairs."""
    links, products = np.zeros(gram.shape), np.zeros(gram.shape)
    shared, possible, whole = 0.0, 0.0, 0.0
    for i in range(len(gram)):
        for k in range(len(gram)):
            if usable[i] and usable[k] and abs(middles[i] - middles[k]) >= 3 * length:
                lengths = gram[i, i] * gram[k, k]
                links[i, k], products[i, k] = np.sqrt(lengths), gram[i, k]
                shared += gram[i, k] ** 2 - own[i, k]
                possible += lengths - own[i, k]
                whole += lengths
    return (shared / possible if possible > 1e-9 * whole else 0.0), links, products


@kernel
def _third_moments(cusums: np.ndarray) -> np.ndarray:
    """For each half of the probes, each series' mean cube in its own deviations."""
    seen, second = np.full(cusums.shape[1], 1e-9), np.full(cusums.shape[1], 1e-30)
    for row in cusums:
        for j in range(len(row)):
            seen[j] += row[j] != 0
            second[j] += row[j] * row[j]
    inverse, third = np.sqrt(seen / second), np.zeros((2, len(seen)))
    for i in range(len(cusums)):
        row, total = cusums[i], third[2 * i // len(cusums)]
        for j in range(len(row)):
            x = row[j] * inverse[j]
            total[j] += x * x * x
    return third / (seen / 2)


@kernel
def _moments(cusums: np.ndarray, present: np.ndarray, cap: float) -> tuple[np.ndarray, np.ndarray]:
    """Each probe's sum of squares, and the excess kurtosis of squares capped at `cap` means."""
    second, kurtosis = np.zeros(len(cusums)), np.zeros(len(cusums))
    for i in range(len(cusums)):
        second[i], _ = _capped_powers(cusums[i], 1e300)
        a, b = _capped_powers(cusums[i], cap * second[i] / max(present[i], 1.0))
        kurtosis[i] = (present[i] + 2) * b / max(a * a, 1e-60) - 3
    return second, kurtosis


@subroutine
def _capped_powers(cusums: np.ndarray, cap: float) -> tuple[float, float]:
    second, fourth = 0.0, 0.0
    for j in range(len(cusums)):
        whole = np.float64(cusums[j]) * np.float64(cusums[j])
        square = whole if whole < cap else cap
        second += square
        fourth += square * square
    return second, fourth
