"""A Kalman filter for each series, and beside it the odds of a jump.

The filter takes in part of any jump, and the candidate's *imprint* follows how much (Willsky and
Jones).
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .._tuning import (
    CONFIRMING_VALUES,
    LEVEL_DRIFT,
    PROVISIONAL_ODDS,
    RED_MEMORY,
    WATCHED_FREEDOM,
)
from .candidates import Work, forget, judge
from .pauses import check_idle, is_disguised, is_value, note_movement
from .report import Report, record
from .state import LEVEL, RED, Dates, Kind, Rows, Rule, State

VAGUE = 1000.0  # the prior variance of a term, in noise variances. Single floats can bear no more
_UNINFORMED = 30.0  # the variance of a prediction, beyond which it tells nothing of the noise
_MOST_FREEDOM = 200.0  # older values fade from the noise's scale
_DISTURBED = 4.0  # the variance that a change adds to each term of the season
_NO_HISTORY = np.empty((0, 0))
_CONFIRMED = Kind.CONFIRMED.value
_WITHDRAWN = Kind.WITHDRAWN.value


class Advanced(NamedTuple):
    state: State
    rows: Rows  # for the ledger. Their `series` count the columns of the values
    likelihood: np.ndarray  # (series): the logarithm, but for the term of the noise's scale
    gaps: np.ndarray  # (2): the counts of fill values and of filled values


def vague_state(n_bands: int, n_terms: int, n_series: int) -> State:
    """Return the state of series about which nothing is known."""
    state = State.blank(n_bands, n_terms, n_series)
    state.covariance[:] = VAGUE * np.eye(n_terms)[np.tril_indices(n_terms)][:, None]
    return state


def advanced(
    state: State,
    values: np.ndarray,
    dates: Dates,
    rule: Rule,
    history: np.ndarray = _NO_HISTORY,
) -> Advanced:
    """Let each series take the (image, band, series) `values` that come after its last.

    Of a `history` the (image, series) weights are known, and negative where the series changes.
    """
    n_bands, n_terms, n_series = state.terms.shape
    by_series = State(*(np.array(np.moveaxis(part, -1, 0), order="C") for part in state))
    shapes = (n_terms, n_terms), (n_terms,), (n_bands, n_bands), (n_bands,), (n_bands,)
    work = Work(*map(np.zeros, shapes))
    values = np.require(
        values, np.float64, ["C", "W"]
    )  # a read-only array would be compiled for again
    room = 2 * len(values) + 2  # for the rows of any one series
    buffer = Rows.blank(n_bands, room + n_series // 8)
    report = Report(buffer, np.zeros(1, int), np.zeros(2, int), np.zeros(n_series))
    parts = [Rows.blank(n_bands)]
    done = 0
    while done < n_series:
        report.n_rows[0] = 0
        done = _advance(by_series, done, values, dates, rule, history, work, report, room)
        parts.append(buffer.take(np.arange(report.n_rows[0])))
    after = State(*(np.ascontiguousarray(np.moveaxis(part, 0, -1)) for part in by_series))
    return Advanced(after, Rows.joined(parts), report.likelihood, report.gaps)


@kernel
def _advance(
    state: State,
    first: int,
    values: np.ndarray,
    dates: Dates,
    rule: Rule,
    history: np.ndarray,
    work: Work,
    report: Report,
    room: int,
) -> int:
    """Return the series at which the room for rows ran out, or else their number.

    Every value ends in the stored precision, so that it is no matter how dates are batched.
    """
    for j in range(first, len(report.likelihood)):
        if report.n_rows[0] + room > len(report.rows.kind):
            return j
        has_changed = False
        for t in range(len(values)):
            has_changed |= len(history) > 0 and history[t, j] < 0
            if state.last[j] >= dates.bound[t] or not is_value(state, j, values[t], report):
                continue
            if not np.isnan(state.redness[j]):
                _predict(state, j, values[t], dates.steps[t], dates, work)
                if has_changed:
                    _disturb(work.covariance, VAGUE)
                    has_changed = False
                is_filled = dates.update > 0 and is_disguised(state, j, values[t], rule)
                report.gaps[1] += is_filled
                note_movement(state, j, values[t], dates.steps[t], dates, report)
                if not (state.idle[j] or is_filled):
                    known = abs(history[t, j]) if len(history) else 0.0
                    _observe(state, j, values[t], t, dates, rule, known, work, report)
                _keep_covariance(state, j, work)
            state.last[j] = dates.steps[t]
        check_idle(state, j, dates.present, dates, report)
        if state.is_raised[j] and not state.raised_in[j]:
            state.raised_in[j] = dates.update
    return len(report.likelihood)


@helper
def _predict(state: State, j: int, values: np.ndarray, step: int, dates: Dates, work: Work) -> None:
    """Carry the series from its last value to `step`."""
    is_first = state.last[j] < 0
    elapsed = 0.0 if is_first else dates.clock[step] - dates.clock[state.last[j]]
    decay = RED_MEMORY**elapsed
    covariance = work.covariance
    pair = 0
    for a in range(len(covariance)):
        for b in range(a + 1):
            fading = (decay if a == RED else 1.0) * (decay if b == RED else 1.0)
            covariance[a, b] = covariance[b, a] = state.covariance[j, pair] * fading
            pair += 1
    covariance[LEVEL, LEVEL] += LEVEL_DRIFT * elapsed
    covariance[RED, RED] += state.redness[j] * (1 - decay * decay)
    state.imprint[j, RED] *= decay
    for b in range(len(values)):
        state.terms[j, b, RED] *= decay
        if is_first:
            state.centre[j, b] = values[b, j]
            covariance[RED, RED] = state.redness[j]


@helper
def _keep_covariance(state: State, j: int, work: Work) -> None:
    pair = 0
    for a in range(len(work.gain)):
        for b in range(a + 1):
            state.covariance[j, pair] = work.covariance[a, b]
            pair += 1


@helper
def _disturb(covariance: np.ndarray, of_level: float) -> None:
    covariance[LEVEL, LEVEL] += of_level
    for a in range(RED + 1, len(covariance)):
        covariance[a, a] += _DISTURBED


@helper
def _observe(
    state: State,
    j: int,
    values: np.ndarray,
    t: int,
    dates: Dates,
    rule: Rule,
    known_weight: float,
    work: Work,
    report: Report,
) -> None:
    """Take in one value, and raise, confirm or withdraw the series' alert."""
    basis = dates.basis[t]
    n_bands = len(values)
    own = 0.0
    left = 1.0
    step = dates.steps[t]
    before = state.before[j]
    onset = state.onset[j]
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
        trust, left = judge(state, j, step, variance, left, rule, work)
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
    if state.raised_in[j] and not (state.is_raised[j] and state.onset[j] == onset):
        record(report, j, _WITHDRAWN, before, onset, step, dates)
        state.raised_in[j] = 0
    if state.log_odds[j] >= rule.critical and state.support[j] >= CONFIRMING_VALUES - 0.5:
        # After a rebuild, the ledger may hold this alert already.
        if is_wanted and dates.update and state.onset[j] > state.confirmed_step[j]:
            _confirm(state, j, step, dates, report)
        _learn_jump(state, j, work)
    report.likelihood[j] -= n_bands * math.log(variance) / 2


@routine
def _confirm(state: State, j: int, step: int, dates: Dates, report: Report) -> None:
    row = record(report, j, _CONFIRMED, state.before[j], state.onset[j], step, dates)
    state.alerts_confirmed[j] += 1
    state.confirmed_onset[j] = state.onset[j]
    state.confirmed_step[j] = step
    report.rows.log_odds[row] = state.confirmed_odds[j] = state.log_odds[j]
    for b in range(state.size.shape[1]):
        report.rows.size[b, row] = state.confirmed_size[j, b] = state.size[j, b]
        report.rows.level[b, row] = state.level[j, b]


@routine
def _learn_jump(state: State, j: int, work: Work) -> None:
    """The filter takes the jump in whole, even one in the direction that raises no alert."""
    for b in range(len(work.surprise)):
        for a in range(len(work.gain)):
            state.terms[j, b, a] += ((a == LEVEL) - state.imprint[j, a]) * state.size[j, b]
    _disturb(work.covariance, _DISTURBED + 1 / state.precision[j])
    forget(state, j)
    state.raised_in[j] = 0
