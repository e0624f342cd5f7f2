"""A summary's series as one matrix over time, from which any triple's L2 norm follows."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._jit import kernel
from ..kernels.vectors import dot
from .products import binned
from .summary import Summary

_STRETCH = 33  # dates, over which the noise's level may drift
_BURSTS = (7, 1)  # dates in a row, that may be noisier than those around them
_STANDS_OUT = 3.3  # standard errors, by which such a burst must
_SPREAD = 1.48  # a standard deviation, over the median absolute deviation


class Pooled(NamedTuple):
    """Rows are the *dates*: the steps that hold data, or in a long panel bins of them."""

    steps: np.ndarray  # the first of each date
    values: np.ndarray  # (date, column), whose Gram matrix is the panel's, with gaps allowed for
    shares: np.ndarray  # the values that each date has, for each used series
    levels: np.ndarray  # each date's noise variance, over a calm date's

    @property
    def weights(self) -> np.ndarray:
        """The inverse of each date's variance in `values`, with a median of 1."""
        weights = self.shares / self.levels
        return np.asarray(weights / np.median(weights))

    def during(self, dates: slice) -> "Pooled":
        return Pooled(*(part[dates] for part in self))


def pooled_of(summary: Summary, bins: np.ndarray) -> Pooled:
    """A gap counts as the series' mean, and each date is then divided by its share of values."""
    observed = summary.survey.observed
    shares = binned(observed, bins) / summary.survey.used
    dates = np.flatnonzero(shares)
    roots = summary.pooled_products(bins).root(bins, dates)
    with_data = np.flatnonzero(observed)
    values = np.ascontiguousarray(roots / shares[dates, None])
    steps = with_data[with_data.searchsorted(bins[dates])]
    return Pooled(steps, values, shares[dates], _levels(values, shares[dates]))


def robust_spread(values: np.ndarray) -> float:
    return _SPREAD * float(np.median(abs(values - np.median(values))))


def _levels(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Estimate each date's noise from the lesser of its distances to its two neighbours.

    A change enlarges only one of them. Differences between dates count as far as they exceed what
    chance would give.
    """
    distances = np.square(np.diff(values, axis=0)).sum(axis=1) / (1 / shares[1:] + 1 / shares[:-1])
    sizes = np.sqrt(
        np.minimum(np.append(distances[0], distances), np.append(distances, distances[-1]))
    )
    sizes = np.maximum(sizes / max(sizes.mean(), 1e-300), 1e-6)
    chance = robust_spread(np.log(sizes[2:] / sizes[:-2])) ** 2 / 2  # the variance of one's log
    logs = np.log(np.maximum(uniform_filter1d(sizes, _STRETCH), 0.05))
    factors = np.exp(logs * np.clip(1 - 3 * chance / _STRETCH / (np.mean(logs**2) + 1e-30), 0, 1))
    for width in _BURSTS:
        ratios = uniform_filter1d(sizes / factors, width)
        error = np.sqrt(chance / width * min(width, 1.5))
        factors *= np.where(ratios > 1 + max(_STANDS_OUT * error, 1e-3), ratios, 1)
    return np.asarray(factors**2 / np.quantile(factors**2, 0.25))


class Cusums:
    """Sums and maxima of squared CUSUMs, for any triples of dates."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        """`values` is (date, series). `weights` is too, or has one column for all."""
        self._sums = np.zeros((len(values) + 1, values.shape[1]))
        self._counts = np.zeros((len(values) + 1, weights.shape[1]))
        np.cumsum(values * weights, axis=0, out=self._sums[1:])
        np.cumsum(weights, axis=0, out=self._counts[1:])

    def norms(self, triples: np.ndarray) -> np.ndarray:
        """Return a row for each triple: the sum of the series' squared CUSUMs, and the largest."""
        out = np.empty((len(triples), 2))
        _norms(self._sums, self._counts, np.ascontiguousarray(triples), out)
        return out

    def energies(self, triples: np.ndarray) -> np.ndarray:
        return self.norms(triples)[:, 0]

    def best_split(self, start: int, stop: int, splits: np.ndarray) -> int:
        triples = np.column_stack(np.broadcast_arrays(start, splits, stop))
        return int(splits[self.energies(triples).astype(np.float32).argmax()])


@kernel
def _norms(sums: np.ndarray, counts: np.ndarray, triples: np.ndarray, out: np.ndarray) -> None:
    cusums = np.empty(sums.shape[1])
    for i in range(len(triples)):
        u, v, w = triples[i, 0], triples[i, 1], triples[i, 2]
        largest = 0.0
        if counts.shape[1] == 1:
            a, b = counts[v, 0] - counts[u, 0], counts[w, 0] - counts[v, 0]
            factor = 1 / np.sqrt(max(a * b * (a + b), 1e-30))
            for j in range(len(cusums)):
                cusums[j] = ((sums[w, j] - sums[v, j]) * a - (sums[v, j] - sums[u, j]) * b) * factor
            largest = cusums[0] ** 2
        for j in range(len(cusums) * (counts.shape[1] > 1)):
            a, b = counts[v, j] - counts[u, j], counts[w, j] - counts[v, j]
            gap = (sums[w, j] - sums[v, j]) * a - (sums[v, j] - sums[u, j]) * b
            cusums[j] = gap / np.sqrt(max(a * b * (a + b), 1e-30))
            largest = max(largest, cusums[j] ** 2)
        out[i, 0] = dot(cusums, cusums)
        out[i, 1] = largest
