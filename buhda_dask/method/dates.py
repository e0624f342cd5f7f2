"""Dates that are noisier than others, and the weights that keep them from drowning the rest."""

from typing import NamedTuple

import numpy as np

_ALIKE = 0.2  # log levels this small count as 0: wandering noise alone gives such differences
_GRADES = 16  # the quietest dates count this many times
_WORTHWHILE = 1.2  # gain in precision that repays the counts that weights need


class Dates(NamedTuple):
    """Prefix sums over steps."""

    size: np.ndarray  # of the share of series observed, times the step's weight
    level: np.ndarray  # of that, times the weighted step's relative noise variance


def dates_of(share: np.ndarray, level: np.ndarray, weight: np.ndarray) -> Dates:
    size = share * weight
    return Dates(*(np.concatenate([[0], np.cumsum(x)]) for x in (size, size * weight * level)))


def date_levels(scatter: np.ndarray, observed: np.ndarray, pairs: float) -> np.ndarray:
    """Each date's noise variance relative to the usual, shrunk toward 1 as its error deserves.

    `scatter` is (2, step): sums over series of squared deviations, and of their squares.
    """
    second, fourth = scatter
    if second.sum() <= 0:
        return np.ones(len(second))
    seen, observed = observed > 0, np.maximum(observed, 1)
    usual = second.sum() / observed.sum()
    excess = np.where(seen, second / observed / usual - 1, 0.0)
    error = (fourth.sum() / observed.sum() / usual**2 - 1) * (1 / observed + pairs) + 1e-12
    spread = np.mean(np.minimum(excess**2 / error, 9.0)) - 1 - 3 * np.sqrt(2 / len(excess))
    trust = max(spread, 0.0) * error.mean() / (max(spread, 0.0) * error.mean() + error)
    shrunk = np.where(excess > 0, np.maximum(trust * excess, excess - 2 * np.sqrt(error)), 0.0)
    log_level = np.log(np.maximum(1 + shrunk + trust * np.minimum(excess, 0.0), 0.25))
    return np.exp(log_level * np.clip(np.abs(log_level) / _ALIKE - 1, 0, 1))


def date_precision(level: np.ndarray, share: np.ndarray) -> np.ndarray | None:
    """A whole weight a date, or None where equal weights do nearly as well."""
    gain = np.average(level, weights=share) * np.average(1 / level, weights=share)
    if gain < _WORTHWHILE:
        return None
    return np.maximum(np.round(_GRADES * level.min() / level), 1).astype(np.int64)
