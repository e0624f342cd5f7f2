"""Dependence in time: a posterior over ARMA(1, 1) noises, given the CUSUM's variance by length.

A noise has the autocorrelation share × φ^lag. A share of 1 is AR(1), less is AR(1) plus white
noise, and more is close to a moving average.
"""

import functools
from typing import NamedTuple

import numpy as np

STEPS_AN_OCTAVE = 4
OCTAVES = np.arange(26 * STEPS_AN_OCTAVE) / STEPS_AN_OCTAVE  # log2 of the tabled lengths

_WHITE_PRIOR = 0.4
_PHIS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.77, 0.83, 0.88, 0.92, 0.95, 0.97)
_SHARES = (0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7)
_MISFIT = 0.02  # no real noise follows the family more closely than this, in log variance


class _Family(NamedTuple):
    log_prior: np.ndarray
    memory: np.ndarray  # in steps
    lag_one: np.ndarray
    sums: np.ndarray  # (noise, length): the variance of a sum, over its length
    log_balanced: np.ndarray  # (noise, length): of a CUSUM with that length on each side


class Dependence(NamedTuple):
    """Curves over `OCTAVES`."""

    sums: np.ndarray
    log_balanced: np.ndarray
    error: np.ndarray  # posterior variance of `log_balanced`
    lag_one: float


@functools.cache
def _family() -> _Family:
    noises = [(0.5, 0.0, _WHITE_PRIOR)]
    for phi, width in zip(_PHIS, np.gradient(np.arctanh(_PHIS)), strict=True):
        smoothest = (1 + phi) / (2 * phi)
        shares = np.array([*_SHARES, 0.8, 0.9, 0.95, 0.98, *np.linspace(1, min(smoothest, 2), 6)])
        mass = np.gradient(shares)
        mass[shares == 1] += 0.5  # plain AR(1)
        mass *= (1 - _WHITE_PRIOR) * width / mass.sum() / np.ptp(np.arctanh(_PHIS))
        noises += [(phi, share, m) for share, m in zip(shares, mass, strict=True)]
    phis, shares, prior = np.array(noises).T

    def sums(length: np.ndarray) -> np.ndarray:
        phi = phis[:, None]
        lagged = phi / (1 - phi) - phi * (1 - phi**length) / (1 - phi) ** 2 / length
        return 1 + 2 * shares[:, None] * lagged

    single, double = sums(2**OCTAVES), sums(2 ** (OCTAVES + 1))
    memory = (1 + phis) / (1 - phis) * (shares > 0)
    return _Family(np.log(prior), memory, phis * shares, single, np.log(2 * single - double))


def fit_dependence(
    octaves: np.ndarray,
    variances: np.ndarray,
    freedom: np.ndarray,
    known_scale: bool,
    usual_memory: float,
) -> Dependence:
    """Average the family by its fit to balanced CUSUMs' `variances`, each a scaled chi-square.

    With `known_scale` the noise's variance is 1. A memory beyond the usual needs evidence.
    """
    family = _family()
    place = np.clip(octaves, 0, OCTAVES[-2]) * STEPS_AN_OCTAVE
    below, part = place.astype(int), place % 1
    expected = family.log_balanced[:, below] * (1 - part) + family.log_balanced[:, below + 1] * part
    freedom = 1 / (1 / freedom + _MISFIT**2 / 2)
    levels = (variances * np.exp(-expected)) @ freedom / freedom.sum()
    log_posterior = family.log_prior - (freedom.sum() * np.log(levels) + expected @ freedom) / 2
    log_posterior -= (family.memory / usual_memory) ** 2
    posterior = np.exp(log_posterior - log_posterior.max())
    likely = np.flatnonzero(posterior > 1e-6)
    posterior = posterior[likely] / posterior[likely].sum()
    levels = np.ones(len(likely)) if known_scale else levels[likely]

    curves = family.log_balanced[likely] + np.log(levels)[:, None]
    centre = posterior @ curves
    error = posterior @ (curves - centre) ** 2
    sums = np.exp(posterior @ np.log(levels[:, None] * family.sums[likely]))
    return Dependence(
        sums,
        centre,
        error + (0.0 if known_scale else 2 / freedom.sum()),
        float(posterior @ family.lag_one[likely]),
    )
