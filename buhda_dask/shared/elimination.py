"""One series' posterior over sets of terms, as they are dropped one by one: equation (15).

The Gram matrix of the whitened columns, with the values last, is swept under all noises at once.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .._tuning import SIZE_RANGE, UNDOING_ERROR
from ..model.kalman import sweep

_COLLINEAR = 1e-9  # the share of a column that others must leave, or it is not fitted
_EXACT = 1e-12  # the share of the values' square below which a residual is rounding


class Terms(NamedTuple):
    """What may be fitted: the changes in order of time, and then the drifts."""

    gram: np.ndarray  # (column, column, noise)
    log_weight: np.ndarray  # of each noise: its prior, less half its log determinant
    owner: np.ndarray  # of each column: its term, or -1 if it is always fitted
    cost: np.ndarray  # -log prior: of a change's form, or of a drift
    has_known_date: np.ndarray  # of each change: whether it is known where it lies
    n_changes: int
    n_values: int
    n_places: float  # at which a change could lie, in the whole panel
    plain_odds: float = 0.0  # log: for jumps in white noise, without drift


class Account(NamedTuple):
    """A set of terms."""

    score: float  # its log posterior, summed over the noises
    present: np.ndarray
    noise: int  # the likeliest
    sizes: np.ndarray  # of the terms, under that noise
    log_odds: np.ndarray  # of the account with each change, against that without it


class _State(NamedTuple):
    swept: np.ndarray
    log_determinant: np.ndarray  # of the fitted columns' Gram matrix
    is_fitted: np.ndarray  # of each column
    present: np.ndarray  # of each term
    scores: np.ndarray  # of each noise
    estimates: np.ndarray  # (3, term): the size, its variance, and half its t²


def best_account(terms: Terms, start: np.ndarray, with_odds: bool = False) -> Account:
    """The likeliest set on the way from the terms `start` to none."""
    return Account(*_eliminate(terms, start, np.inf, with_odds))


def generous_account(terms: Terms, start: np.ndarray, least_gain: float) -> Account:
    """Without only the terms that add less than `least_gain` to the log likelihood."""
    return Account(*_eliminate(terms, start, least_gain, False))


@routine
def _set(terms: Terms, state: _State, term: int, wanted: bool) -> None:
    if term >= 0:
        state.present[term] = wanted
    for k in range(len(terms.owner)):
        is_due = terms.owner[k] == term and state.is_fitted[k] != wanted
        if is_due and (not wanted or state.swept[k, k, 0] > _COLLINEAR * terms.gram[k, k, 0]):
            sweep(state.swept, len(state.swept), k, 1.0 if wanted else -1.0, state.log_determinant)
            state.is_fitted[k] = wanted


@helper
def _spread_of_size(size: float, variance: float) -> float:
    """The inverse of a size's prior density, which is log-uniform beyond two standard errors."""
    return 2 * SIZE_RANGE * math.sqrt(size * size + 4 * variance)


@routine
def _score(terms: Terms, state: _State) -> tuple[float, int]:
    """The log posterior of the present terms, and the likeliest noise. Sets the estimates."""
    swept, y, freedom, best = state.swept, len(terms.owner), terms.n_values, 0
    for k in range(y):
        freedom -= state.is_fitted[k]
    n_jumps = n_others = 0
    for term in range(len(terms.cost)):
        is_jump = term < terms.n_changes and terms.cost[term] == 0
        n_jumps += state.present[term] and is_jump
        n_others += state.present[term] and not is_jump
    for m in range(len(state.scores)):
        residual, spreads = max(swept[y, y, m], _EXACT * terms.gram[y, y, m]), 1.0
        for k in range(y):
            if state.is_fitted[k] and terms.owner[k] >= 0:
                variance = abs(swept[k, k, m]) * residual / max(freedom, 1)
                spreads *= _spread_of_size(swept[k, y, m], variance)
        misfit = state.log_determinant[m] + freedom * math.log(math.pi * residual)
        state.scores[m] = terms.log_weight[m] - misfit / 2 - math.log(spreads)
        state.scores[m] += terms.plain_odds * (m == 0 and n_jumps > 0 and n_others == 0)
        best = m if state.scores[m] > state.scores[best] else best
    whole = 0.0
    for score in state.scores:
        whole += math.exp(score - state.scores[best])
    residual = max(swept[y, y, best], _EXACT * terms.gram[y, y, best])
    for term in range(len(terms.cost)):
        state.estimates[2, term] = 0.0
    for k in range(y - 1, -1, -1):  # backward, so that a term's size is its first column's
        if state.is_fitted[k] and terms.owner[k] >= 0:
            variance = max(-swept[k, k, best] * residual / max(freedom, 1), 1e-300)
            state.estimates[0, terms.owner[k]] = swept[k, y, best]
            state.estimates[1, terms.owner[k]] = variance
            state.estimates[2, terms.owner[k]] += swept[k, y, best] ** 2 / variance / 2
    if freedom < 1:
        return -np.inf, best
    likelihood = state.scores[best] + math.log(whole) + math.lgamma(freedom / 2)
    return likelihood + _log_prior(terms, state), best


@helper
def _log_prior(terms: Terms, state: _State) -> float:
    """Each change makes more of its form likelier, and half of all changes undo the one before."""
    total, count, gradual, last = 0.0, 0, 0, -1
    for term in range(len(terms.cost)):
        if state.present[term] and term >= terms.n_changes:
            total -= terms.cost[term]
        elif state.present[term]:
            density = (
                1.0 if terms.has_known_date[term] else 1 / terms.n_places + count / terms.n_values
            )
            count += 1
            if terms.cost[term] > 0:
                density *= (math.exp(-terms.cost[term]) + gradual) / count
                gradual += 1
            if last >= 0:
                size, variance = state.estimates[0, term], state.estimates[1, term]
                spread = (UNDOING_ERROR * size) ** 2 + variance + state.estimates[1, last]
                undoing = math.exp(-((size + state.estimates[0, last]) ** 2) / spread / 2)
                undoing *= _spread_of_size(size, variance) / math.sqrt(2 * math.pi * spread)
                density *= (1 + undoing) / 2
            total += math.log(density)
            last = term
    return total


@kernel
def _eliminate(
    terms: Terms, start: np.ndarray, least_gain: float, with_odds: bool
) -> tuple[float, np.ndarray, int, np.ndarray, np.ndarray]:
    n_terms, n_noises = len(terms.cost), len(terms.log_weight)
    state = _State(
        terms.gram.copy(),
        np.zeros(n_noises),
        np.zeros(len(terms.owner), np.bool_),
        np.zeros(n_terms, np.bool_),
        np.zeros(n_noises),
        np.ones((3, n_terms)),
    )
    for term in range(-1, n_terms):
        if term < 0 or start[term]:
            _set(terms, state, term, True)
    best_score, best_noise, kept, sizes = -np.inf, 0, start.copy(), np.zeros(n_terms)
    while True:
        score, noise = _score(terms, state)
        if score > best_score or least_gain < np.inf:
            best_score, best_noise = score, noise
            kept, sizes = state.present.copy(), state.estimates[0].copy()
        weakest, least = -1, np.inf
        for term in range(n_terms):
            if state.present[term] and state.estimates[2, term] - terms.cost[term] < least:
                weakest, least = term, state.estimates[2, term] - terms.cost[term]
        if weakest < 0 or (state.estimates[2, weakest] >= least_gain and score > -np.inf):
            break
        _set(terms, state, weakest, False)
    log_odds = np.zeros(terms.n_changes)
    if with_odds:
        for term in range(n_terms):
            _set(terms, state, term, kept[term])
        for term in range(terms.n_changes):
            _set(terms, state, term, not kept[term])
            log_odds[term] = (best_score - _score(terms, state)[0]) * (1 if kept[term] else -1)
            _set(terms, state, term, kept[term])
    return best_score, kept, best_noise, sizes, log_odds
