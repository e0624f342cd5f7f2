"""The model at any dates, from the times of all that have been seen."""

from typing import Any, NamedTuple

import numpy as np

from .._tuning import DATE_EFFECT_SERIES, FILL_DISTANCE, TRIM, WATCHED_FREEDOM
from ..inputs.elapsed import elapsed_of
from ..inputs.panel import Panel
from ..inputs.seasons import HARMONICS, cycles_of, waves_of
from ..model.fill_codes import are_fill_codes
from .filtering import advanced
from .state import Dates, Rule, State

_NOISE_HARMONICS = 2
_USUAL_LEAST = 0.55  # the mean of the lesser of two standard normal squares with a correlation √½
_FEWEST_SERIES = DATE_EFFECT_SERIES // 4  # that can show an image's noise


class Calendar(NamedTuple):
    """What is stored of the dates' model."""

    periods: tuple[Any, ...]
    usual_step: float
    noise_curve: np.ndarray  # of the log variance, in the first period's waves

    @classmethod
    def of(cls, panel: Panel, periods: tuple[Any, ...], variance: np.ndarray) -> "Calendar":
        gaps = np.diff(elapsed_of(panel))
        cycles = [cycles_of(panel, period) for period in periods]
        basis = _noise_basis(cycles, len(variance))
        curve = np.linalg.lstsq(basis, np.log(variance), rcond=0.1)[0]
        return cls(periods, float(np.median(gaps[gaps > 0])), curve)

    def dates(self, panel: Panel, steps: np.ndarray, confounds: np.ndarray) -> Dates:
        """Return the model at some `steps` of the panel, as for a history.

        `confounds` is (image, column). Each image has the noise that is usual for its season.
        """
        cycles = [cycles_of(panel, period)[steps] for period in self.periods]
        waves = [waves_of(phase, HARMONICS) for phase in cycles]
        logs = (_noise_basis(cycles, len(steps)) * self.noise_curve).sum(axis=1)
        return Dates(
            steps=steps,
            bound=steps,
            basis=np.hstack([np.ones((len(steps), 2)), *waves, confounds]),
            variance=np.exp(logs.clip(0, 9)),
            clock=elapsed_of(panel) / self.usual_step,
            present=len(panel.labels) - 1,
            update=0,
        )


def _noise_basis(cycles: list[np.ndarray], n_steps: int) -> np.ndarray:
    waves = [waves_of(phase, _NOISE_HARMONICS) for phase in cycles[:1]]
    return np.hstack([np.ones((n_steps, 1)), *waves])


def with_their_noise(
    sample: State, values: np.ndarray, dates: Dates, rule: Rule
) -> tuple[Dates, State]:
    """Return the variances that a sample's (image, band, series) values show, and its next state.

    Each image is judged by its own series, so a tile's noise does not depend on when others come.
    """
    if values.shape[2] < _FEWEST_SERIES:
        return dates, advanced(sample, values, dates, rule).state
    dates = dates._replace(variance=dates.variance.copy())
    for k, image in enumerate(values):
        dates.variance[k] = _variance(sample, image, dates.only(k), rule)
        sample = advanced(sample, image[None], dates.only(k), rule).state
    return dates, sample


def _variance(sample: State, image: np.ndarray, date: Dates, rule: Rule) -> float:
    """A surprise that repeats the last is no haze, so a change in most series still shows."""
    basis = date.basis[0]
    surprise = image - sample.centre - np.einsum("bts,t->bs", sample.terms, basis)
    noise = np.einsum("bbs->bs", sample.squares) / np.maximum(sample.freedom, 1)
    is_code = are_fill_codes(image) | (image == rule.fill_value)
    is_fill = is_code & (abs(surprise) > FILL_DISTANCE * np.sqrt(noise))
    seen = (np.isfinite(image) & ~is_fill & (noise > 0)).all(axis=0)
    seen &= (sample.freedom >= WATCHED_FREEDOM) & (sample.last < date.bound[0])
    if seen.sum() < _FEWEST_SERIES:
        return float(date.variance[0])
    products = np.outer(basis, basis) * (2 - np.eye(len(basis)))
    predicted = 1 + products[np.tril_indices(len(basis))] @ sample.covariance[:, seen]
    surprise = surprise[:, seen]
    last_surprise = sample.last_surprise[:, seen]
    lesser = np.minimum(surprise**2, (surprise - last_surprise) ** 2 / 2)
    ratios = lesser / noise[:, seen] / predicted / _USUAL_LEAST
    ratio = float(np.quantile(ratios, 0.75))  # near their mean, yet unmoved by a local change
    for _ in range(3):
        ratio = np.minimum(ratios, TRIM**2 * ratio).mean()
    return max(1 + (ratio - 1) * float(np.median(predicted)), 1)
