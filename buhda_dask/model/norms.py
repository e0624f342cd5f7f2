"""The noise model: what the two norms of any triple would be if nothing had changed."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from .._tuning import CORRECTION_ERROR, MARGIN, TESTS_A_STEP
from ..kernels.tails import chi_square_tail, student_tail
from ..stats.contrast import Contrast
from ..stats.leverage import Leverage
from .dates import Dates
from .dependence import OCTAVES, STEPS_AN_OCTAVE

_LAST_PLACE = len(OCTAVES) - 1.001


class Curves(NamedTuple):
    """Tables over `dependence.OCTAVES`, the log2 of a length in observed values."""

    sums: np.ndarray  # variance of a sum, over its length
    misfit: np.ndarray  # log of the measured CUSUM variance over what `sums` gives
    error: np.ndarray  # variance of the estimated log variance
    kurtosis: np.ndarray  # excess, of one series' CUSUM
    skewness: float = 0.0  # of one value, without its sign


@dataclass(frozen=True)
class Noise:
    dates: Dates
    curves: Curves
    contrast: Contrast
    n_series: float  # times the contrasts that each has
    pairs: float  # mean squared correlation of two series' CUSUMs
    freedom: float  # of a usual series' scale
    leverage: Leverage | None
    lag_one: float
    slow_share: float = 1.0  # of the series: those with twice the panel's variance in the long run

    @property
    def n_dates(self) -> int:
        return len(self.dates.size) - 1

    @property
    def log_tests(self) -> float:
        return math.log10(2 * TESTS_A_STEP * self.n_dates)

    @property
    def effective_series(self) -> float:
        """How many independent series the panel is worth."""
        return self.n_series / (1 + (self.n_series - 1) * self.pairs)

    @property
    def slow_series(self) -> float:
        """How many the panel has, beyond the one that is allowed for in any sample."""
        return max(self.slow_share * self.n_series - 1, 0)

    @property
    def long_run_ratio(self) -> float:
        """The variance of a CUSUM with an eighth of the dates a side, over that with one."""
        middle, side = self.n_dates // 2, max(self.n_dates // 8, 1)
        variance = self.null(middle + np.outer([side, 1], [-1, 0, 1]))[:, 0]
        return float(variance[0] / variance[1])

    def fit_error(self, triples: np.ndarray) -> np.ndarray:
        """The variance of the fitted log variance at each triple's length."""
        octaves = np.log2(np.diff(self.dates.size[triples]) / self.contrast.parts).mean(axis=1)
        return np.asarray(MARGIN**2 + np.interp(octaves, OCTAVES, self.curves.error))

    def null(self, triples: np.ndarray) -> np.ndarray:
        """Equation (9). A row a triple: a CUSUM's variance, its log's error, and kurtosis."""
        null = _null(triples, *self.dates, self.contrast.parts, self.curves)
        if self.leverage is not None:
            factor = self.leverage(triples)
            null[:, 0] *= factor
            null[:, 1] += (CORRECTION_ERROR * np.log(factor)) ** 2
        return null

    def standardise(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """L2 and L∞ as if the noise were white and every series observed; then `norms` itself."""
        return standardised(self.null(triples), norms, self.n_series)

    def strengths(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Equation (12): -log10 of each norm's p-value, allowing for the search."""
        return log_p_values(self.null(triples), norms, self.pairs, self.freedom) - self.log_tests

    def series_tail(self, triples: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """The (triple, deviate) squared CUSUMs that one series passes as often as a normal does."""
        variance, error, kurtosis = self.null(triples).T[:, :, None]
        freedom = np.maximum(1 / (1 / self.freedom + error / 2), 2.0)
        student = freedom * np.expm1(np.minimum(deviates**2 / (freedom - 0.5), 200))
        return variance * student * (1 + kurtosis * student / 12)


@helper
def lookup(table: np.ndarray, length: float) -> float:
    place = min(math.log2(max(length, 1.0)) * STEPS_AN_OCTAVE, _LAST_PLACE)
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@helper
def lopsidedness(a: float, b: float) -> float:
    """The skewness of a CUSUM with sides of `a` and `b` values, over that of one value."""
    return abs(b - a) / math.sqrt(a * b * (a + b))


@kernel
def _null(
    triples: np.ndarray,
    size: np.ndarray,
    level: np.ndarray,
    parts: int,
    curves: Curves,
) -> np.ndarray:
    sums, misfit, error, kurtosis, skewness = curves
    out = np.empty((len(triples), 3))
    for i in range(len(triples)):
        u, v, w = triples[i, 0], triples[i, 1], triples[i, 2]
        a, b = size[v] - size[u], size[w] - size[v]
        dates = (b * (level[v] - level[u]) / a + a * (level[w] - level[v]) / b) / (a + b)
        # Contrasts of lines vary about as those of levels do in windows of half the length.
        a, b = max(a / parts, 1.0), max(b / parts, 1.0)
        left, right = lookup(sums, a), lookup(sums, b)
        stationary = max(left + right - lookup(sums, a + b), 1e-3 * min(left, right))
        length = math.sqrt(a * b)
        out[i, 0] = stationary * dates * math.exp(lookup(misfit, length))
        out[i, 1] = MARGIN**2 + lookup(error, length) + (CORRECTION_ERROR * math.log(dates)) ** 2
        # Where the gaps fall decides how far apart a series' values are, and so how dependent.
        missing = 1 - min((size[w] - size[u]) / (w - u), 1.0)
        out[i, 1] += (missing * math.log(lookup(sums, 4 * length) / lookup(sums, length / 2))) ** 2
        # A lopsided CUSUM has the tails of its shorter side, and is skewed where the values are.
        out[i, 2] = lookup(kurtosis, min(a, b)) + skewness * lopsidedness(a, b)
    return out


@kernel
def standardised(null: np.ndarray, norms: np.ndarray, n_series: float) -> np.ndarray:
    out = np.zeros((len(norms), 5))
    for i in range(len(norms)):
        total, largest, present = norms[i, 0], norms[i, 1], norms[i, 2]
        out[i, 2], out[i, 3], out[i, 4] = total, largest, present
        if present:
            excess = (total / null[i, 0] - present) * math.sqrt(n_series / present)
            out[i, 0] = math.sqrt(max(n_series + excess, 0.0))
            out[i, 1] = math.sqrt(largest / null[i, 0])
    return out


@kernel
def log_p_values(null: np.ndarray, norms: np.ndarray, pairs: float, freedom: float) -> np.ndarray:
    """Equations (10) and (11), as -log10."""
    out = np.zeros((len(norms), 2))
    for i in range(len(norms)):
        variance, error, kurtosis, m = null[i, 0], null[i, 1], null[i, 2], norms[i, 2]
        if m == 0 or norms[i, 1] == 0:
            continue
        largest = norms[i, 1] / variance
        # The square that is as rare without the excess kurtosis (Cornish and Fisher).
        gaussian = 2 * largest / (1 + math.sqrt(1 + kurtosis * largest / 3))
        # One series' heavy tail must not carry the sum over its threshold.
        mean = (norms[i, 0] / variance - largest + gaussian) / m
        spread = (2 + kurtosis) / m + (2 * pairs + error) * (1 - 1 / m)
        out[i, 0] = chi_square_tail(mean, 2 / spread)
        out[i, 1] = student_tail(gaussian, freedom) - math.log10(m)
    return out
