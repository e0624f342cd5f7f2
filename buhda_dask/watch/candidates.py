"""The odds that a series has jumped, beside its Kalman filter.

With a jump or without, a value may be an outlier, so no one value can confirm anything.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, routine
from .._tuning import JUMP_SPREAD, TRIM
from .state import LEVEL, Rule, State


class Work(NamedTuple):
    """For one series."""

    covariance: np.ndarray  # (term, term)
    gain: np.ndarray  # the covariance times the basis
    factor: np.ndarray  # (band, band): Cholesky's, of the noise's covariance
    surprise: np.ndarray  # (band)
    solved: np.ndarray


@routine
def judge(
    state: State, j: int, step: int, variance: float, left: float, rule: Rule, work: Work
) -> tuple[float, float]:
    """Go on with the candidate, start one here, or have none.

    Returns the trust in the value without a change, and how much of the candidate's jump is `left`.
    """
    n_bands = len(work.surprise)
    freedom = state.freedom[j]
    _factorise(state.squares[j], freedom, work.factor)
    plain = _distance(work, state.size[j], 0.0)
    wide = _log_density(plain, variance + JUMP_SPREAD**2, n_bands, n_bands + 2.0)
    outlier = math.log(rule.outliers) + wide
    usual = math.log1p(-rule.outliers)
    without = np.logaddexp(usual + _log_density(plain, variance, n_bands, freedom), outlier)
    trust = -math.expm1(outlier - without)
    going_on = -np.inf
    fit = 1.0
    if state.onset[j] >= 0:
        distance = _distance(work, state.size[j], left)
        spread = variance + left * left / state.precision[j]
        with_it = np.logaddexp(usual + _log_density(distance, spread, n_bands, freedom), outlier)
        going_on = state.log_odds[j] + with_it - without
        fit = -math.expm1(outlier - with_it)
    # Of two lone outliers, the later is the likelier to last.
    if going_on < max(wide - without + (fit < 0.5 and state.support[j] < 1.5), 0):
        going_on = wide - without
        fit = 1.0
        left = 1.0
        forget(state, j)
        # A far value that a hazy date excuses is no evidence, but a change may have begun with it.
        if going_on <= 0 and plain < TRIM**2 * n_bands:
            return trust, left
        going_on = max(going_on, 0.0)
        # The jump's prior has heavy tails, so a far value is not shrunk.
        state.precision[j] = 1 / max(JUMP_SPREAD**2, plain / n_bands)
        state.before[j] = state.last[j]
        state.onset[j] = step
        for b in range(n_bands):
            state.level[j, b] = state.centre[j, b] + state.terms[j, b, LEVEL]
    state.log_odds[j] = going_on
    state.support[j] += fit
    state.precision[j] += fit * left * left / variance
    for b in range(n_bands):
        error = work.surprise[b] - left * state.size[j, b]
        state.size[j, b] += fit * left * error / variance / state.precision[j]
    return trust, left


@helper
def _factorise(squares: np.ndarray, freedom: float, factor: np.ndarray) -> None:
    """A band that repeats another, or has no noise, keeps a little of its own."""
    for a in range(len(factor)):
        for b in range(a + 1):
            rest = squares[a, b] / freedom
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            least = 1e-4 * squares[a, a] / freedom + 1e-200
            factor[a, b] = math.sqrt(max(rest, least)) if a == b else rest / factor[b, b]


@helper
def _distance(work: Work, size: np.ndarray, share: float) -> float:
    """Mahalanobis's, squared: of the surprise from that share of the size."""
    whole = 0.0
    for a in range(len(size)):
        rest = work.surprise[a] - share * size[a]
        for c in range(a):
            rest -= work.factor[a, c] * work.solved[c]
        work.solved[a] = rest / work.factor[a, a]
        whole += work.solved[a] ** 2
    return min(whole, 1e100)


@helper
def _log_density(distance: float, variance: float, n_bands: int, freedom: float) -> float:
    """Student's, with the normal's constant, which differs little."""
    tail = (freedom + n_bands) * math.log1p(distance / variance / freedom)
    return -(tail + n_bands * math.log(variance)) / 2


@helper
def forget(state: State, j: int) -> None:
    """Drop the candidate change of series `j`."""
    state.onset[j] = -1
    state.is_raised[j] = 0
    state.log_odds[j] = state.support[j] = state.precision[j] = 0.0
    for a in range(state.imprint.shape[1]):
        state.imprint[j, a] = 0.0
    for b in range(state.size.shape[1]):
        state.size[j, b] = 0.0
