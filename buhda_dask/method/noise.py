"""The noise model: what the two statistics of any triple would be if nothing had changed.

`fitting.py` fits it. `docs/method.md` explains each part.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from .dates import Dates
from .dependence import OCTAVES, STEPS_AN_OCTAVE
from .leverage import Leverage

_TESTS_A_STEP = 2.0  # the search amounts to this many independent tests a step, in each norm
_MARGIN = 0.015  # least standard error of a log variance: at p = 10⁶ nothing else is as large
_SKEW_AS_KURTOSIS = 1.5  # the two then stretch the far tail about alike
_DATE_DOUBT = 0.3  # standard error of a noisy stretch's log variance, as a part of it


class Curves(NamedTuple):
    """Tables over `dependence.OCTAVES`, the log2 of a length in observed values."""

    sums: np.ndarray  # variance of a sum, over its length
    misfit: np.ndarray  # log of the measured CUSUM variance over what `sums` gives
    error: np.ndarray  # variance of the estimated log variance
    scatter: np.ndarray  # variance of the log variance from one stretch to another
    kurtosis: np.ndarray  # excess, of one series' CUSUM
    pairs: np.ndarray  # mean squared correlation of two series' CUSUMs
    triangles: np.ndarray  # mean product of the three correlations among three series


@dataclass(frozen=True)
class Noise:
    dates: Dates
    curves: Curves
    n_series: float
    weight_error: float  # variance of a series' estimated log weight
    leverage: Leverage | None
    skewness: float  # of one value, without its sign
    lag_one: float

    def null(self, triples: np.ndarray) -> np.ndarray:
        """A row a triple: one CUSUM's variance; the variance of the error in its log, as shared
        with all triples and as its own; then the kurtosis, pairs and triangles of `Curves`."""
        null = _null(triples, self.dates.size, self.dates.level, self.skewness, *self.curves)
        if self.leverage is not None:
            factor = self.leverage(triples)
            null[:, 0] *= factor
            null[:, 2] += (_DATE_DOUBT * np.log(factor)) ** 2 / 4
        return null

    def effective_series(self, length: float = np.inf) -> float:
        """How many independent series the panel is worth, in CUSUMs with sides of this length."""
        pairs = np.interp(np.log2(length), OCTAVES, self.curves.pairs)
        return float(self.n_series / (1 + (self.n_series - 1) * pairs))

    def standardise(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """L2 and L∞ as if the noise were white and every series observed; then `norms` itself."""
        return _standardise(self.null(triples), norms, self.n_series)

    def strengths(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """-log10 of each norm's p-value, allowing for the search. Below 0 where that passes 1."""
        tests = 2 * _TESTS_A_STEP * (len(self.dates.size) - 1)
        return _strengths(self.null(triples), norms, self.weight_error, math.log10(tests))

    def series_tail(self, triples: np.ndarray, deviates: np.ndarray) -> np.ndarray:
        """The (triple, deviate) squared CUSUMs that one series passes as often as a normal does."""
        variance, shared_error, own_error, kurtosis = self.null(triples).T[:4, :, None]
        weight_error = self.weight_error * (1 - 1 / self.n_series)
        freedom = np.maximum(2 / (shared_error + own_error + weight_error), 3.0)
        student = freedom * np.expm1(np.minimum(deviates**2 / (freedom - 0.5), 200))
        return variance * student * (1 + kurtosis * student / 12)


@helper
def _lookup(table: np.ndarray, length: float) -> float:
    place = min(math.log2(max(length, 1.0)) * STEPS_AN_OCTAVE, len(OCTAVES) - 1.001)
    below = int(place)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@helper
def sides(
    size: np.ndarray, level: np.ndarray, u: int, v: int, w: int
) -> tuple[float, float, float]:
    """The values observed on each side, at least 1, and the dates' relative noise variance."""
    a, b = size[v] - size[u], size[w] - size[v]
    left, right = (level[v] - level[u]) / a, (level[w] - level[v]) / b
    a, b = max(a, 1.0), max(b, 1.0)
    return a, b, (b * left + a * right) / (a + b)


@kernel
def _null(
    triples: np.ndarray,
    size: np.ndarray,
    level: np.ndarray,
    skewness: float,
    sums: np.ndarray,
    misfit: np.ndarray,
    error: np.ndarray,
    scatter: np.ndarray,
    kurtosis: np.ndarray,
    pairs: np.ndarray,
    triangles: np.ndarray,
) -> np.ndarray:
    out = np.empty((len(triples), 6))
    for i in range(len(triples)):
        a, b, dates = sides(size, level, triples[i, 0], triples[i, 1], triples[i, 2])
        left, right = _lookup(sums, a), _lookup(sums, b)
        stationary = left + right - _lookup(sums, a + b)
        stationary = max(stationary, 1e-3 * min(left, right))
        length = 2 * a * b / (a + b)  # of the balanced triple that is as informative
        # A lopsided CUSUM averages few values, and so has the tails of a shorter one.
        averaged = 2 / (length**2 * (1 / a**3 + 1 / b**3))
        out[i, 0] = stationary * dates * math.exp(_lookup(misfit, length))
        out[i, 1] = _lookup(error, length)
        out[i, 2] = _MARGIN**2 + max((_DATE_DOUBT * math.log(dates)) ** 2, _lookup(scatter, length))
        # Where the gaps fall decides how far apart a series' values are, and so how dependent.
        missing = 1 - min((a + b) / (triples[i, 2] - triples[i, 0]), 1.0)
        out[i, 2] += (missing * math.log(_lookup(sums, 4 * length) / _lookup(sums, length))) ** 2
        out[i, 3] = max(_lookup(kurtosis, length), _lookup(kurtosis, averaged))
        out[i, 3] += _SKEW_AS_KURTOSIS * skewness * abs(b - a) / math.sqrt(a * b * (a + b))
        out[i, 4], out[i, 5] = _lookup(pairs, length), _lookup(triangles, length)
    return out


@kernel
def _standardise(null: np.ndarray, norms: np.ndarray, n_series: float) -> np.ndarray:
    out = np.zeros((len(norms), 5))
    out[:, 2:] = norms
    for i in range(len(norms)):
        total, largest, present = norms[i, 0], norms[i, 1], norms[i, 2]
        if present:
            excess = (total / null[i, 0] - present) * math.sqrt(n_series / present)
            out[i, 0] = math.sqrt(max(n_series + excess, 0.0))
            out[i, 1] = math.sqrt(largest / null[i, 0])
    return out


@helper
def _log10_tail(square: float) -> float:
    """-log10 of the chance that a normal deviate exceeds √square."""
    if square < 400:
        return -math.log10(math.erfc(math.sqrt(square / 2)) / 2)
    return (square + math.log(2 * math.pi * square)) / (2 * math.log(10))


@helper
def _l2_surprise(mean: float, second: float, third: float) -> float:
    """Of a mean square, by the shifted chi-square that has these cumulants about 1."""
    step, freedom = third / (4 * second), 8 * second**3 / third**2
    ratio = 1 + (mean - 1) / (step * freedom)
    if ratio <= 1:
        return 0.0
    # The signed root of the chi-square's deviance, shifted to a mean of 0.
    root = math.sqrt(freedom * max(ratio - 1 - math.log(ratio), 0.0))
    return _log10_tail((root + math.sqrt(2 / (9 * freedom))) ** 2)


@helper
def _unstretched(square: float, kurtosis: float) -> float:
    """The square that is as rare without the excess kurtosis (Cornish and Fisher)."""
    return 2 * square / (1 + math.sqrt(1 + kurtosis * square / 3))


@helper
def _linf_surprise(largest: float, kurtosis: float, freedom: float) -> float:
    """Of one series' squared CUSUM: Student's tail, stretched for the excess kurtosis."""
    student = _unstretched(largest, kurtosis)
    return _log10_tail((freedom - 0.5) * math.log1p(student / freedom)) - math.log10(2.0)


@helper
def _luck(square: float, norm: int, m: float, moments: tuple[float, float, float, float]) -> float:
    second, third, kurtosis, freedom = moments
    if norm == 0:
        return _l2_surprise(square / m, second, third)
    return _linf_surprise(square, kurtosis, freedom) - math.log10(m)


@kernel
def _strengths(
    null: np.ndarray, norms: np.ndarray, weight_error: float, log_tests: float
) -> np.ndarray:
    out = np.full((len(norms), 2), -log_tests)
    for i in range(len(norms)):
        variance, shared_error, own_error, kurtosis, pairs, triangles = null[i]
        m = norms[i, 2]
        if m == 0 or norms[i, 1] == 0:
            continue
        others = 1 - 1 / m
        own = (1 + kurtosis / 2 + weight_error * others) / m
        second = 2 * (own + pairs * others) + own_error
        third = 8 * (own**2 + 3 * own * pairs * others + triangles * others * (1 - 2 / m))
        third += 3 * own_error * (2 * second - own_error)
        moments = second, third, kurtosis, max(2 / (own_error + weight_error * others), 3.0)
        # One series' heavy tail must not carry the sum over its threshold.
        largest = norms[i, 1] / variance
        squares = norms[i, 0] / variance - largest + _unstretched(largest, kurtosis), largest
        for norm in range(2):
            square = squares[norm]
            out[i, norm] = _luck(square, norm, m, moments) - log_tests
            if out[i, norm] <= 0:
                continue
            # An error in the fitted variance is shared by all tests, so the search does not
            # multiply its chance: average the chance of any alarm over that error, in logs.
            doubt, total = -2.5, -np.inf
            while doubt < 1 or -doubt * doubt / 2 > total - 5:
                shrunk = square * math.exp(-doubt * math.sqrt(shared_error))
                alarms = (log_tests - _luck(shrunk, norm, m, moments)) * math.log(10)
                chance = alarms if alarms < -20 else math.log(-math.expm1(-math.exp(alarms)))
                step = max(0.25, doubt / 16)
                weight = math.log(step / math.sqrt(2 * math.pi)) - doubt * doubt / 2
                total = np.logaddexp(total, chance + weight)
                doubt += step
            # As an expected number of alarms, like the weak triples' strengths above.
            expected = total if total < -20 else math.log(-math.log1p(-min(math.exp(total), 0.63)))
            out[i, norm] = -expected / math.log(10)
    return out
