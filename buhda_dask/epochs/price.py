"""What a cut must gain: more than chance gives, and more than the panel's smoothness gives.

A panel whose autocorrelation time is τ holds n/τ independent dates. So even without any change,
each cut lowers the log of what is left by about (τ - 1)/n. That is Akaike's price for a new level.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import uniform_filter1d
from scipy.special import chdtri

from .._tuning import (
    EPOCH_CHANCE,
    EPOCH_MARGIN,
    EPOCH_PRICE,
    LEAST_LEFT,
    MOST_EPOCH_PRICE,
    MOST_FREEDOM,
    RETURN_PRICE,
    SLOPE_PRICE,
)
from ..derived import Derived
from .gains import Standardised

_STRETCHES = (8, 64)  # dates, over which the noise's level is measured
_FOURIER_VALUES = 2**20  # that are transformed at once
_COMPARED_DATES = 512  # of a long panel, whose steps tell the effective number of series


class Noise(NamedTuple):
    """What a panel shows of itself, before any cut."""

    n_dates: float
    time: float  # the autocorrelation time, τ
    lag1_correlation: float  # pooled over the series, and 0 if it is negative
    chance: float  # an upper quantile of the share that white noise explains by a cut, times n

    @classmethod
    def of(cls, series: Standardised, of: Derived) -> "Noise":
        values = series.weighted
        n_dates = np.count_nonzero(series.weights) / series.weights.shape[1]
        correlations = autocorrelations(values)
        # Features that overlap are correlated in any case, and more so if the tails are heavy.
        beyond = correlations[min(of.window, len(values) - 1)]
        built_in = max(1 + 2 * (correlations[1 : of.window] - beyond).sum(), of.white_time)
        steps = np.diff(values, axis=0)
        freedom, factor = _spread_of(steps)
        # Features of one series are dependent, and so are products with one factor in common.
        freedom = max(freedom / (of.n_features + of.is_of_pairs), 1)
        largest = chdtri(freedom, EPOCH_CHANCE / len(values)) / freedom
        largest = max(largest, 1 + factor * chdtri(1, EPOCH_CHANCE / len(values)))
        chance = largest * built_in * _peak_variance_ratio(steps, freedom)
        return cls(
            max(n_dates - 1, 1),
            autocorrelation_time(correlations),
            max(float(correlations[1]), 0),
            float(chance),
        )


def autocorrelations(values: np.ndarray) -> np.ndarray:
    """Return those of all the (date, series) values together, from lag 0 on."""
    size = next_fast_len(2 * len(values), real=True)
    width = max(_FOURIER_VALUES // size, 1)
    parts = (values[:, first : first + width] for first in range(0, values.shape[1], width))
    power = sum(np.square(abs(rfft(part, size, axis=0))).sum(axis=1) for part in parts)
    products = irfft(power, size)[: len(values)]
    return np.asarray(products / max(products[0], 1e-300))


def autocorrelation_time(correlations: np.ndarray) -> float:
    """Add up the autocorrelations on both sides of lag 0, for as long as they are positive."""
    n_positive = int(np.argmax(np.append(correlations[1:], 0) <= 0))
    return float(1 + 2 * correlations[1 : n_positive + 1].sum())


def _spread_of(steps: np.ndarray) -> tuple[float, float]:
    """Return the effective number of series, and the share of the largest factor that they share.

    Two steps among f independent series have a mean squared cosine of 1/f. A factor counts as far
    as it stands out of the Marchenko-Pastur law.
    """
    steps = steps[:: max(-(-len(steps) // _COMPARED_DATES), 2)]  # neighbours share a date
    steps = steps[steps.any(axis=1)]
    if len(steps) < 3:
        return 1.0, 0.0
    products = steps @ steps.T
    lengths = np.linalg.norm(steps, axis=1)
    cosines = (products / lengths / lengths[:, None])[np.triu_indices(len(steps), 1)]
    freedom = min(len(cosines) / (cosines @ cosines + 1e-300), MOST_FREEDOM)
    factors = np.minimum(np.quantile(lengths, 0.9) / lengths, 1)  # the longest may be changes
    powers = np.linalg.eigvalsh(products * factors * factors[:, None])
    by_chance = (len(steps) ** -0.5 + freedom**-0.5) ** 2
    return float(freedom), max(float(powers[-1] / powers.sum() - by_chance), 0.0)


def _peak_variance_ratio(steps: np.ndarray, freedom: float) -> float:
    """Return the noise's variance in its loudest stretch over its mean, beyond chance.

    A date's noise is the lesser of its two steps, since a change enlarges only one.
    """
    energies = np.square(steps).sum(axis=1)
    energies = np.minimum(energies[1:], energies[:-1])
    loudness = 1.0
    for width in _STRETCHES:
        degrees = freedom * width / 2.5  # neighbours' energies are dependent
        by_chance = chdtri(degrees, EPOCH_CHANCE / len(steps)) / degrees
        loudest = uniform_filter1d(energies, width).max() / max(energies.mean(), 1e-300)
        loudness = max(loudness, float(loudest / by_chance))
    return loudness


class Price(NamedTuple):
    """In the log of the variation that is left."""

    cut: float  # also if it leads back to a known state
    state: float  # beyond that, for a new one
    slope: float  # for each segment, if segments have slopes
    n_dates: float

    @classmethod
    def of(cls, noise: Noise, has_slopes: bool, n_series: int) -> "Price":
        smooth = min(
            EPOCH_PRICE * (noise.time - 1) / noise.n_dates,
            MOST_EPOCH_PRICE * noise.lag1_correlation**1.5,
        )
        chance = (noise.chance - 1) / noise.n_dates
        margin = min(chance, EPOCH_MARGIN / noise.n_dates)
        cut = max(RETURN_PRICE * smooth + margin, chance)
        state = max(smooth + margin, chance) - cut
        slope = has_slopes * (cut + state) * (1 - (1 - SLOPE_PRICE) / n_series)
        return cls(cut, state, slope, noise.n_dates)

    def criterion(self, left: np.ndarray, n_cuts: np.ndarray, n_states: np.ndarray) -> np.ndarray:
        """Return what the best answer minimises. `left` is a share of the variation."""
        n_fitted = n_states * (1 + (self.slope > 0)) - 1
        left = np.maximum(left, 0) / np.maximum(1 - n_fitted / self.n_dates, 1e-9)
        prices = self.cut * n_cuts + self.state * (n_states - 1) + self.slope * (n_cuts + 1)
        return np.asarray(np.log(left + LEAST_LEFT) + prices)
