"""The model at any dates, from the times of all that have been seen."""

from typing import Any, NamedTuple

import numpy as np

from .._tuning import DATE_EFFECT_SERIES, TRIM, WATCHED_FREEDOM
from ..inputs.elapsed import elapsed_of
from ..inputs.panel import Panel
from ..inputs.seasons import HARMONICS, cycles_of, waves_of
from .filtering import advanced
from .state import Dates, Rule, State

_NOISE_HARMONICS = 2
_USUAL_LEAST = 0.55  # the mean of the lesser of two standard normal squares with a correlation √½


class Calendar(NamedTuple):
    """What is stored of the dates' model."""

    periods: tuple[Any, ...]
    usual_step: float
    noise_curve: np.ndarray  # of the log variance, in the first period's waves

    @classmethod
    def of(cls, panel: Panel, periods: tuple[Any, ...], variance: np.ndarray) -> "Calendar":
        gaps = np.diff(elapsed_of(panel))
        curve = np.linalg.lstsq(_noise_basis(panel, periods), np.log(variance), rcond=0.1)[0]
        return cls(periods, float(np.median(gaps[gaps > 0])), curve)

    def dates(self, panel: Panel, first: int) -> Dates:
        """Of the steps from `first` on."""
        waves = [waves_of(cycles_of(panel, period), HARMONICS) for period in self.periods]
        basis = np.hstack([np.ones((len(panel.labels), 2)), *waves])
        elapsed = np.diff(elapsed_of(panel), prepend=0) / self.usual_step
        logs = (_noise_basis(panel, self.periods) * self.noise_curve).sum(axis=1)
        return Dates(first, basis[first:], elapsed[first:], np.exp(logs.clip(0, 9))[first:])


def _noise_basis(panel: Panel, periods: tuple[Any, ...]) -> np.ndarray:
    waves = [waves_of(cycles_of(panel, period), _NOISE_HARMONICS) for period in periods[:1]]
    return np.hstack([np.ones((len(panel.labels), 1)), *waves])


def with_their_noise(
    sample: State, values: np.ndarray, dates: Dates, rule: Rule
) -> tuple[Dates, State]:
    """The variances that a sample's (date, band, series) values show; and its state after them."""
    dates = dates._replace(variance=dates.variance.copy())
    for date, image in enumerate(values):
        dates.variance[date] = _variance(sample, image, dates.basis[date], dates.variance[date])
        sample, _ = advanced(sample, image[None], dates.only(date), rule)
    return dates, sample


def _variance(sample: State, image: np.ndarray, basis: np.ndarray, usual: float) -> float:
    """A surprise that repeats the last is no haze, so a change in most series is not excused."""
    seen = np.isfinite(image).all(axis=0) & (sample.freedom >= WATCHED_FREEDOM)
    seen &= np.einsum("bbs->bs", sample.squares).min(axis=0) > 0
    if seen.sum() < DATE_EFFECT_SERIES // 4:
        return usual
    surprise = image - sample.centre - np.einsum("bts,t->bs", sample.terms, basis)
    products = np.outer(basis, basis) * (2 - np.eye(len(basis)))
    predicted = 1 + products[np.tril_indices(len(basis))] @ sample.covariance[:, seen]
    noise = np.einsum("bbs->bs", sample.squares)[:, seen] / sample.freedom[seen]
    lesser = np.minimum(surprise**2, (surprise - sample.last_surprise) ** 2 / 2)[:, seen]
    ratios = lesser / noise / predicted / _USUAL_LEAST
    ratio = float(np.quantile(ratios, 0.75))  # near their mean, yet unmoved by a local change
    for _ in range(3):
        ratio = np.minimum(ratios, TRIM**2 * ratio).mean()
    return max(1 + (ratio - 1) * float(np.median(predicted)), 1)
