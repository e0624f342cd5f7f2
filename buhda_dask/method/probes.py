"""Fitting the noise model to *probes*: balanced CUSUMs of a sample of series, at lengths 1, 2, 4…

A probe that spans no change is a draw from the very distribution that the thresholds need.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .dates import Dates
from .dependence import OCTAVES, fit_dependence
from .leverage import Leverage
from .noise import Across, Curves, Noise, sides
from .panel import triples_of

_PROBE_VALUES = 2**15  # at each length
_FEWEST_PROBES = 48
import os
_FEWEST_CLEAR = float(os.environ.get('FC',4))
_GRAM_PROBES = 48
_QUIETEST = 0.01  # variance of a noiseless panel, in units of its series' scales


class Sample(NamedTuple):
    cusums: Callable[[np.ndarray], np.ndarray]  # (triple, series); 0 where a side is empty
    present: Callable[[np.ndarray], np.ndarray]  # series that have each triple's CUSUM
    n_series: int
    weight_error: float
    known_scale: bool


class _Length:
    """The probes with one length on each side."""

    def __init__(self, sample: Sample, length: int, n_steps: int) -> None:
        most = max(_PROBE_VALUES // sample.n_series, _FEWEST_PROBES)
        count = min((n_steps - 2 * length) // max(length // 4, 1) + 1, most)
        middle = np.linspace(length, n_steps - length, count).round().astype(np.int64)
        self.length, self.triples = length, triples_of(middle - length, middle, middle + length)
        self.cusums = sample.cusums(self.triples)
        self.present = sample.present(self.triples)
        self.second, self.fourth = _power_sums(self.cusums)
        self._products: np.ndarray | None = None

    def clear_of(self, changes: np.ndarray) -> np.ndarray:
        u, _, w = self.triples.T
        spanned = np.searchsorted(changes, w) - np.searchsorted(changes, u, side="right")
        return (spanned == 0) & (self.present > 0)

    def independent(self, clear: np.ndarray) -> float:
        """How many probes that do not overlap the clear ones are worth."""
        middle = self.triples[clear, 1]
        apart = np.minimum(middle[1:] - middle[:-1], 2 * self.length)
        return float(len(middle) and 1 + apart.sum() / (2 * self.length))

    def correlation(self, clear: np.ndarray, n_series: int) -> tuple[float, float]:
        """The series' mean squared correlation, and the mean product round a triangle of them.

        Both are read from the probes' Gram matrix, leaving out pairs close enough to be dependent.
        """
        some = slice(None, None, -(-len(clear) // _GRAM_PROBES))
        if self._products is None:
            rows = self.cusums[some].astype(np.float64)
            rows /= np.sqrt(np.maximum(self.second[some], 1e-30))[:, None]
            squares = rows * rows
            self._products = np.array([rows @ rows.T, squares @ squares.T])
        gram, own = self._products
        middle, usable = self.triples[some, 1], clear[some] & (self.second[some] > 0)
        apart = (np.abs(middle[:, None] - middle) >= 3 * self.length) * np.outer(usable, usable)
        others = np.sum(apart * (1 - own))
        if n_series < 2 or others < 1e-6:
            return 0.0, 0.0
        measured = min(self.independent(clear), usable.sum())
        pairs = np.sum(apart * (gram**2 - own)) / others - 3 / (n_series * measured)
        if pairs <= 0:
            return 0.0, 0.0
        links, gram = apart.astype(np.float64), gram * apart
        triangles = np.sum(gram @ gram * gram) / max(np.sum(links @ links * links), 1.0)
        triangles -= 3 * pairs / n_series + 1 / n_series**2
        return float(min(pairs, 1.0)), float(np.clip(triangles, pairs**2, pairs**1.5))


def pair_correlation(sample: Sample, n_steps: int) -> float:
    """The mean squared correlation of two series' differences."""
    finest = _Length(sample, 1, n_steps)
    return finest.correlation(finest.present > 0, sample.n_series)[0]


class Probes:
    def __init__(self, sample: Sample, dates: Dates, n_series: int) -> None:
        """`n_series` is the whole panel's."""
        self._sample, self._dates, self._n_series = sample, dates, n_series
        n_steps = len(dates.size) - 1
        octaves = range(max(n_steps // 4, 1).bit_length())
        self._lengths = [_Length(sample, 2**octave, n_steps) for octave in octaves]
        finest = self._lengths[0]
        self._fine = finest.correlation(finest.present > 0, sample.n_series)
        self._sides = [_sides(*self._dates, probes.triples) for probes in self._lengths]

    def fit(self, changes: np.ndarray, leverage: Leverage | None, longest: float) -> Noise:
        """The noise between `changes`, taken to have no memory beyond `longest` steps."""
        m = self._sample.n_series
        usable = []
        for probes, sides_ in zip(self._lengths, self._sides, strict=True):
            clear = probes.clear_of(changes)
            if probes.length == 1 and not clear.any():
                clear = probes.present >= 0
            independent = probes.independent(clear)
            if probes.length == 1 or (probes.length <= longest and independent >= _FEWEST_CLEAR):
                usable.append((probes, sides_, clear, independent))

        pairs, triangles = self._fine
        coarse = [entry for entry in usable[1:] if entry[3] >= 12]
        if coarse:
            pairs, triangles = max(self._fine, coarse[-1][0].correlation(coarse[-1][2], m))

        rows = []
        for probes, (length, dates), clear, independent in usable:
            scale = dates[clear] * (1 if leverage is None else leverage(probes.triples[clear]))
            rows.append(
                (
                    *_summarise(
                        probes.second[clear] / scale,
                        probes.fourth[clear] / scale**2,
                        probes.present[clear],
                        length[clear],
                        pairs,
                    ),
                    independent,
                )
            )
        octaves, variances, kurtosis, present, independent = np.array(rows).T
        variances = np.maximum(variances, _QUIETEST)
        freedom = independent / (1 / present + pairs * (1 - 1 / present))
        known = 1.0 if self._sample.known_scale else None
        fitted = fit_dependence(octaves, variances, freedom, known)

        # Where the data is clearly noisier than the family allows, believe the data.
        misfit = np.log(variances) - np.interp(octaves, OCTAVES, fitted.log_balanced)
        misfit = np.maximum(misfit - 2 * np.sqrt(2 / freedom), 0.0) * (known is None)
        kurtosis -= np.sqrt(24 / (present * independent)) + 3 * self._sample.weight_error
        kurtosis = np.maximum(kurtosis, 0.0)
        for i in np.flatnonzero(independent[1:] < 6) + 1:  # too few to tell a tail from a change
            kurtosis[i] = min(kurtosis[i], kurtosis[i - 1])
        curves = Curves(
            fitted.sums,
            np.interp(OCTAVES, octaves, misfit),
            fitted.error,
            np.interp(OCTAVES, octaves, kurtosis),
        )
        if longest < self._lengths[-1].length:
            reached = np.minimum(OCTAVES, octaves[-1])
            curves = Curves(*(np.interp(reached, OCTAVES, curve) for curve in curves))
        across = Across(float(self._n_series), self._sample.weight_error, pairs, triangles)
        return Noise(self._dates, curves, across, leverage, fitted.lag_one)


@kernel
def _power_sums(cusums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    second, fourth = np.zeros(len(cusums)), np.zeros(len(cusums))
    for i in range(len(cusums)):
        a, b = 0.0, 0.0
        for x in cusums[i]:
            square = np.float64(x) ** 2
            a += square
            b += square * square
        second[i], fourth[i] = a, b
    return second, fourth


@kernel
def _sides(size: np.ndarray, level: np.ndarray, triples: np.ndarray) -> np.ndarray:
    out = np.empty((2, len(triples)))
    for i in range(len(triples)):
        a, b, dates = sides(size, level, triples[i, 0], triples[i, 1], triples[i, 2])
        out[0, i], out[1, i] = 2 * a * b / (a + b), dates
    return out


@kernel
def _summarise(
    second: np.ndarray, fourth: np.ndarray, present: np.ndarray, length: np.ndarray, pairs: float
) -> tuple[float, float, float, float]:
    """One length's log2 length, CUSUM variance, excess kurtosis, and mean number of series."""
    total = max(present.sum(), 1.0)
    m = np.maximum(present, 1.0)
    mean_square = second / m
    # Cap each probe at what noise would rarely reach, so that a change not yet found adds little.
    spread = 1 / m + pairs
    ceiling = 1 + 4 * np.sqrt(2 * spread) + 6 * spread
    variance = second.sum() / total
    for _ in range(4):
        variance = (np.minimum(mean_square, variance * ceiling) * m).sum() / total
    kurtosis = np.median((m + 2) * fourth / np.maximum(second, 1e-30) ** 2) - 3
    return (np.log2(length) * m).sum() / m.sum(), variance, kurtosis, m.mean()
