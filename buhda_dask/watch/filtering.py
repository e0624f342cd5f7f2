"""A Kalman filter for each series, and beside it the odds of a jump: equations (27) and (28).

The filter takes in part of any jump, and the candidate's *imprint* follows how much (Willsky and
Jones). Under both accounts a value may be an outlier, so that no one value can confirm anything.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .._tuning import (
    CONFIRMING_VALUES,
    JUMP_SPREAD,
    LEVEL_DRIFT,
    PROVISIONAL_ODDS,
    RED_MEMORY,
    TRIM,
    WATCHED_FREEDOM,
)
from .state import CONFIRMED, LEVEL, RAISED, RED, WITHDRAWN, Dates, Rule, State

VAGUE = 1000.0  # the prior variance of a term, in noise variances. Single floats can bear no more
_UNINFORMED = 30.0  # the variance of a prediction, beyond which it tells nothing of the noise
_MOST_FREEDOM = 200.0  # older values fade from the noise's scale
_DISTURBED = 4.0  # the variance that a change adds to each term of the season
_NO_HISTORY = np.empty((0, 0))


class _Work(NamedTuple):
    """For one series."""

    covariance: np.ndarray  # (term, term)
    gain: np.ndarray  # the covariance times the basis
    factor: np.ndarray  # (band, band): Cholesky's, of the noise's covariance
    surprise: np.ndarray  # (band)
    solved: np.ndarray


def advanced(
    state: State,
    values: np.ndarray,
    dates: Dates,
    rule: Rule,
    history: np.ndarray = _NO_HISTORY,
) -> tuple[State, np.ndarray]:
    """After the (date, band, series) `values`; and each series' log likelihood of them.

    Of a `history` the (date, series) weights are known, and negative where the series changes.
    """
    (n_bands, n_terms, n_series), is_new = state.terms.shape, history is _NO_HISTORY
    own = State(*(np.array(np.moveaxis(part, -1, 0), order="C") for part in state))
    shapes = (n_terms, n_terms), (n_terms,), (n_bands, n_bands), (n_bands,), (n_bands,)
    likelihood, values = np.zeros(n_series), np.ascontiguousarray(values, np.float64)
    _advance(own, values, dates, rule, history, _Work(*map(np.zeros, shapes)), likelihood)
    after = State(*(np.ascontiguousarray(np.moveaxis(part, 0, -1)) for part in own))
    return (_with_news(state, after) if is_new else after), likelihood


def _with_news(before: State, after: State) -> State:
    was, is_now = before.is_raised > 0, after.is_raised > 0
    stays = was & is_now & (after.onset == before.onset)
    is_confirmed = after.alerts_confirmed > before.alerts_confirmed
    is_withdrawn = was & ~stays & ~(is_confirmed & (after.confirmed_onset >= before.onset))
    news = RAISED * (is_now & ~stays) + CONFIRMED * is_confirmed + WITHDRAWN * is_withdrawn
    onset = np.where(is_withdrawn, before.onset, np.int32(-1))
    return after._replace(news=news.astype(np.uint8), withdrawn_onset=onset)


@kernel
def _advance(
    state: State,
    values: np.ndarray,
    dates: Dates,
    rule: Rule,
    history: np.ndarray,
    work: _Work,
    likelihood: np.ndarray,
) -> None:
    """Every date ends in the stored precision, so that it is no matter how dates are batched."""
    decays = RED_MEMORY**dates.elapsed
    for j in range(len(likelihood)):
        for t in range(0 if np.isnan(state.redness[j]) else len(values)):
            is_seen = True
            for b in range(values.shape[1]):
                is_seen &= np.isfinite(values[t, b, j])
            if np.isnan(state.centre[j, 0]) and not is_seen:
                continue
            _predict(state, j, values[t], decays[t], dates.elapsed[t], work)
            if len(history) and history[t, j] < 0:
                _disturb(work.covariance, VAGUE)
            if is_seen:
                known = abs(history[t, j]) if len(history) else 0.0
                likelihood[j] += _observe(state, j, values[t], t, dates, rule, known, work)
            pair = 0
            for a in range(len(work.gain)):
                for b in range(a + 1):
                    state.covariance[j, pair] = work.covariance[a, b]
                    pair += 1


@routine
def _predict(
    state: State, j: int, values: np.ndarray, decay: float, elapsed: float, work: _Work
) -> None:
    covariance, pair, is_first = work.covariance, 0, np.isnan(state.centre[j, 0])
    for a in range(len(covariance)):
        for b in range(a + 1):
            own = (
                state.covariance[j, pair]
                * (decay if a == RED else 1.0)
                * (decay if b == RED else 1.0)
            )
            covariance[a, b] = covariance[b, a] = own
            pair += 1
    covariance[LEVEL, LEVEL] += LEVEL_DRIFT * elapsed
    covariance[RED, RED] += state.redness[j] * (1 - decay * decay)
    state.imprint[j, RED] *= decay
    for b in range(len(values)):
        state.terms[j, b, RED] *= decay
        if is_first:
            state.centre[j, b], covariance[RED, RED] = values[b, j], state.redness[j]


@helper
def _disturb(covariance: np.ndarray, of_level: float) -> None:
    covariance[LEVEL, LEVEL] += of_level
    for a in range(RED + 1, len(covariance)):
        covariance[a, a] += _DISTURBED


@routine
def _observe(
    state: State,
    j: int,
    values: np.ndarray,
    t: int,
    dates: Dates,
    rule: Rule,
    known_weight: float,
    work: _Work,
) -> float:
    """Returns the log likelihood, but for the term of the noise's scale."""
    basis, n_bands, own, left = dates.basis[t], len(values), 0.0, 1.0
    for a in range(len(basis)):
        work.gain[a] = 0.0
        for b in range(len(basis)):
            work.gain[a] += work.covariance[a, b] * basis[b]
        own += work.gain[a] * basis[a]
        left -= state.imprint[j, a] * basis[a]
    for b in range(n_bands):
        work.surprise[b] = values[b, j] - state.centre[j, b]
        for a in range(len(basis)):
            work.surprise[b] -= state.terms[j, b, a] * basis[a]
        state.last_surprise[j, b] = work.surprise[b]
    variance = max(own, 0.0) + (1 / known_weight if known_weight else dates.variance[t])
    trust = 1.0  # the chance that the value is no outlier
    if not known_weight and state.freedom[j] >= WATCHED_FREEDOM + n_bands:
        trust, left = _judge(state, j, dates.first + t, variance, left, rule, work)
    share = trust / variance
    for a in range(len(basis)):
        state.imprint[j, a] += work.gain[a] * share * left * (state.onset[j] >= 0)
        for b in range(n_bands):
            state.terms[j, b, a] += work.gain[a] * share * work.surprise[b]
        for b in range(len(basis)):
            work.covariance[a, b] -= work.gain[a] * work.gain[b] * share
    if own < _UNINFORMED * variance / (1 + _UNINFORMED) and state.log_odds[j] < PROVISIONAL_ODDS:
        kept = min(_MOST_FREEDOM / (state.freedom[j] + trust + 1e-30), 1.0)
        state.freedom[j] = kept * (state.freedom[j] + trust)
        for a in range(n_bands):
            for b in range(n_bands):
                product = share * work.surprise[a] * work.surprise[b]
                state.squares[j, a, b] = kept * (state.squares[j, a, b] + product)
    is_wanted = rule.direction * state.size[j, rule.band] >= 0
    state.is_raised[j] = state.log_odds[j] >= PROVISIONAL_ODDS and is_wanted
    if state.log_odds[j] >= rule.critical and state.support[j] >= CONFIRMING_VALUES - 0.5:
        _confirm(state, j, dates.first + t, is_wanted, work)
    return -n_bands * math.log(variance) / 2


@routine
def _judge(
    state: State, j: int, step: int, variance: float, left: float, rule: Rule, work: _Work
) -> tuple[float, float]:
    """Go on with the candidate, start one here, or have none.

    Returns the trust in the value without a change, and how much of the candidate's jump is `left`.
    """
    n_bands, freedom = len(work.surprise), state.freedom[j]
    _factorise(state.squares[j], freedom, work.factor)
    plain = _distance(work, state.size[j], 0.0)
    wide = _log_density(plain, variance + JUMP_SPREAD**2, n_bands, n_bands + 2.0)
    outlier, usual = math.log(rule.outliers) + wide, math.log1p(-rule.outliers)
    without = np.logaddexp(usual + _log_density(plain, variance, n_bands, freedom), outlier)
    trust, going_on, fit = -math.expm1(outlier - without), -np.inf, 1.0
    if state.onset[j] >= 0:
        distance = _distance(work, state.size[j], left)
        spread = variance + left * left / state.precision[j]
        with_it = np.logaddexp(usual + _log_density(distance, spread, n_bands, freedom), outlier)
        going_on, fit = state.log_odds[j] + with_it - without, -math.expm1(outlier - with_it)
    # Of two lone outliers, the later is the likelier to last.
    if going_on < max(wide - without + (fit < 0.5 and state.support[j] < 1.5), 0):
        going_on, fit, left = wide - without, 1.0, 1.0
        _forget(state, j)
        # A far value that a hazy date excuses is no evidence, but a change may have begun with it.
        if going_on <= 0 and plain < TRIM**2 * n_bands:
            return trust, left
        going_on = max(going_on, 0.0)
        # The jump's prior has heavy tails, so a far value is not shrunk.
        state.onset[j], state.precision[j] = step, 1 / max(JUMP_SPREAD**2, plain / n_bands)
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
def _distance(work: _Work, size: np.ndarray, share: float) -> float:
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
def _forget(state: State, j: int) -> None:
    state.onset[j], state.is_raised[j] = -1, 0
    state.log_odds[j] = state.support[j] = state.precision[j] = 0.0
    for a in range(state.imprint.shape[1]):
        state.imprint[j, a] = 0.0
    for b in range(state.size.shape[1]):
        state.size[j, b] = 0.0


@routine
def _confirm(state: State, j: int, step: int, is_wanted: bool, work: _Work) -> None:
    """The filter takes the jump in whole. One in the other direction is only learnt."""
    if is_wanted:
        state.alerts_confirmed[j] += 1
        state.confirmed_onset[j], state.confirmed_step[j] = state.onset[j], step
        state.confirmed_odds[j] = state.log_odds[j]
    for b in range(len(work.surprise)):
        state.confirmed_size[j, b] = state.size[j, b] if is_wanted else state.confirmed_size[j, b]
        for a in range(len(work.gain)):
            state.terms[j, b, a] += ((a == LEVEL) - state.imprint[j, a]) * state.size[j, b]
    _disturb(work.covariance, _DISTURBED + 1 / state.precision[j])
    _forget(state, j)
