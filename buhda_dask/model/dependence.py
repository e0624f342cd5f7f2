"""Dependence in time: a posterior over ARMA(1, 1) noises, given the CUSUM's variance by length.

A noise has the autocorrelation share × φ^lag. A share of 1 is AR(1), less is AR(1) plus white
noise, and more is close to a moving average.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._tuning import MARGIN, WALK_ODDS
from .tilts import Tilt

STEPS_AN_OCTAVE = 4
OCTAVES = np.arange(26 * STEPS_AN_OCTAVE) / STEPS_AN_OCTAVE  # log2 of the tabled lengths
# The memories of noises that rise out of white at an eighth of that length, as a random walk does.
_WALKS = np.geomspace(2**7, 2**17, 21)


class _Family(NamedTuple):
    log_prior: np.ndarray
    phi: np.ndarray
    share: np.ndarray
    log_sums: np.ndarray  # (noise, length): the variance of a sum, over its length
    log_balanced: np.ndarray  # (noise, length): of a CUSUM with that length on each side


class Dependence(NamedTuple):
    """Curves over `OCTAVES`."""

    sums: np.ndarray
    log_balanced: np.ndarray
    gap: np.ndarray  # of `log_balanced` above what `sums` implies
    lag_one: float


def sum_variance(phi: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The variance of a sum of AR(1) noise of variance 1, over its length."""
    return (1 + phi) / (1 - phi) - 2 * phi * (1 - phi**length) / (1 - phi) ** 2 / length


@functools.cache
def _family() -> _Family:
    """Half of the prior is white. The rest falls with the memory, as a scale's prior does, but for
    faint random walks."""
    memory = np.geomspace(1.2, 128, 20)[:, None]
    phi = (memory - 1) / (memory + 1)
    smoothest = np.minimum((1 + phi) / (2 * phi), 2)
    red = 1 / (1 + np.geomspace(64, 1 / 64, 19))  # even steps in the log odds of red to white
    share = np.hstack([red + 0 * phi, np.linspace(1, smoothest[:, 0], 5).T])
    prior = (1 / memory + 0 * share).ravel()
    prior = np.concatenate(
        [[1], prior / prior.sum(), np.full(len(_WALKS), WALK_ODDS / len(_WALKS))]
    )
    phi = np.concatenate([[0], (phi + 0 * share).ravel(), (_WALKS - 1) / (_WALKS + 1)])[:, None]
    share = np.concatenate([[0], share.ravel(), 16 / (16 + _WALKS)])[:, None]
    single, double = (1 - share + share * sum_variance(phi, k * 2**OCTAVES) for k in (1, 2))
    return _Family(
        np.log(prior), phi[:, 0], share[:, 0], np.log(single), np.log(2 * single - double)
    )


def fit_dependence(
    octaves: np.ndarray,
    variances: np.ndarray,
    freedom: np.ndarray,
    known_scale: bool,
    tilt: Tilt | None = None,
) -> Dependence:
    """Equation (8): average the family by its fit to balanced CUSUMs' `variances`.

    Each is a scaled chi-square. With `known_scale` the noise's variance is 1.
    """
    family = _family()
    place = np.clip(octaves, 0, OCTAVES[-2]) * STEPS_AN_OCTAVE
    below, part = place.astype(int), place % 1
    expected = family.log_balanced[:, below] * (1 - part) + family.log_balanced[:, below + 1] * part
    freedom = 1 / (1 / freedom + MARGIN**2 / 2)
    log_level = np.log((variances * np.exp(-expected)) @ freedom / freedom.sum())
    log_posterior = family.log_prior - (freedom.sum() * log_level + expected @ freedom) / 2
    if tilt is None:  # nothing would weigh the walks, and they would only add to the variance
        log_posterior[-len(_WALKS) :] = -np.inf
    else:
        # It is a lower bound, since the cuts were put where they leave the segments flattest.
        unexplained = tilt.covariance - np.exp(log_level) * _covariances(tilt)
        log_posterior -= np.maximum(unexplained, 0) ** 2 / tilt.variance / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()
    level = 0.0 if known_scale else posterior @ log_level
    sums, log_balanced = (
        np.exp(posterior @ family.log_sums + level),
        posterior @ family.log_balanced + level,
    )
    # Averaging logs does not commute with the difference that turns sums into a CUSUM.
    implied = 2 * sums - np.interp(OCTAVES + 1, OCTAVES, sums)
    gap = log_balanced - np.log(np.maximum(implied, 1e-3 * sums))
    return Dependence(sums, log_balanced, gap, float(posterior @ (family.phi * family.share)))


def _covariances(tilt: Tilt) -> np.ndarray:
    """What each noise would give. The tables of sums are too coarse for these differences."""
    family = _family()
    phi, which = np.unique(family.phi, return_inverse=True)
    of_red = 2 * phi / (1 - phi) ** 2 * (phi[:, None] ** tilt.lags @ tilt.coefficients)
    return np.asarray(family.share * of_red[which])
