"""A Kalman filter for each series, and beside it the odds of a jump: equations (27) and (28).

The filter takes in part of any jump, and the candidate's *imprint* follows how much (Willsky and
Jones). With a jump or without, a value may be an outlier, so no one value can confirm anything.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .._tuning import (
    CONFIRMING_VALUES,
    FILL_DISTANCE,
    IDLE_FACTOR,
    IDLE_STEPS,
    JUMP_SPREAD,
    LEVEL_DRIFT,
    PROVISIONAL_ODDS,
    RED_MEMORY,
    TRIM,
    WATCHED_FREEDOM,
)
from ..model.fill_codes import is_fill_code
from .state import LEVEL, RED, Dates, Kind, Rows, Rule, State

VAGUE = 1000.0  # the prior variance of a term, in noise variances. Single floats can bear no more
_UNINFORMED = 30.0  # the variance of a prediction, beyond which it tells nothing of the noise
_MOST_FREEDOM = 200.0  # older values fade from the noise's scale
_DISTURBED = 4.0  # the variance that a change adds to each term of the season
_NO_HISTORY = np.empty((0, 0))
_CONFIRMED, _WITHDRAWN = Kind.CONFIRMED.value, Kind.WITHDRAWN.value
_STOPPED, _STUCK = Kind.STOPPED.value, Kind.STUCK.value


class Advanced(NamedTuple):
    state: State
    rows: Rows  # for the ledger. Their `series` count the columns of the values
    likelihood: np.ndarray  # (series): the logarithm, but for the term of the noise's scale
    gaps: np.ndarray  # (2): the counts of fill values and of filled values


class _Work(NamedTuple):
    """For one series."""

    covariance: np.ndarray  # (term, term)
    gain: np.ndarray  # the covariance times the basis
    factor: np.ndarray  # (band, band): Cholesky's, of the noise's covariance
    surprise: np.ndarray  # (band)
    solved: np.ndarray


class _Report(NamedTuple):
    """What the kernel gives beside the state."""

    rows: Rows
    n_rows: np.ndarray  # of one element
    gaps: np.ndarray
    likelihood: np.ndarray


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
    work = _Work(*map(np.zeros, shapes))
    values = np.ascontiguousarray(values, np.float64)
    room = 2 * len(values) + 2  # for the rows of any one series
    buffer = Rows.blank(n_bands, room + n_series // 8)
    report = _Report(buffer, np.zeros(1, int), np.zeros(2, int), np.zeros(n_series))
    parts, done = [Rows.blank(n_bands)], 0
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
    work: _Work,
    report: _Report,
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
            if state.last[j] >= dates.bound[t] or not _is_value(state, j, values[t], report):
                continue
            if not np.isnan(state.redness[j]):
                _predict(state, j, values[t], dates.steps[t], dates, work)
                if has_changed:
                    _disturb(work.covariance, VAGUE)
                    has_changed = False
                is_disguised = dates.update > 0 and _is_disguised(state, j, values[t], rule)
                report.gaps[1] += is_disguised
                _note_movement(state, j, values[t], dates.steps[t], dates, report)
                if not (state.idle[j] or is_disguised):
                    known = abs(history[t, j]) if len(history) else 0.0
                    _observe(state, j, values[t], t, dates, rule, known, work, report)
                _keep_covariance(state, j, work)
            state.last[j] = dates.steps[t]
        _check_idle(state, j, dates.present, dates, report)
        if state.is_raised[j] and not state.raised_in[j]:
            state.raised_in[j] = dates.update
    return len(report.likelihood)


@routine
def _is_value(state: State, j: int, values: np.ndarray, report: _Report) -> bool:
    """Whether every band has a value, and none is a fill value."""
    for b in range(len(values)):
        if not np.isfinite(values[b, j]):
            return False
        if is_fill_code(values[b, j]) and _is_far(state, j, b, values[b, j]):
            report.gaps[0] += 1
            return False
    return True


@helper
def _is_far(state: State, j: int, band: int, value: float) -> bool:
    distance = value - state.centre[j, band] - state.terms[j, band, LEVEL]
    return not distance**2 * state.freedom[j] <= FILL_DISTANCE**2 * state.squares[j, band, band]


@helper
def _total(state: State, j: int, values: np.ndarray) -> float:
    total = 0.0
    for b in range(len(values)):
        total += values[b, j] - state.centre[j, b]
    return total


@routine
def _is_disguised(state: State, j: int, values: np.ndarray, rule: Rule) -> bool:
    """Whether the value only fills a gap: it repeats the last, or goes on along their line.

    Unless the history's gaps were filled, a value that has jumped and then stays is an outage.
    """
    if values[0, j] == rule.fill_value and _is_far(state, j, 0, values[0, j]):
        return True
    is_outage = state.log_odds[j] >= PROVISIONAL_ODDS and not state.is_filled[j]
    if np.isnan(state.rounding[j]) or is_outage or values[0, j] == 0:
        return False
    change = np.float32(_total(state, j, values)) - state.last_value[j]
    return change == 0 or abs(change - state.last_change[j]) <= state.rounding[j]


@routine
def _record(
    report: _Report, j: int, kind: int, before: int, onset: int, step: int, dates: Dates
) -> int:
    """Add a row without a size, and return its place."""
    rows, row = report.rows, report.n_rows[0]
    report.n_rows[0] += 1
    rows.series[row] = j
    rows.kind[row] = kind
    rows.before[row], rows.onset[row], rows.step[row] = before, onset, step
    rows.update[row] = dates.update
    rows.log_odds[row] = np.nan
    for b in range(len(rows.size)):
        rows.size[b, row] = np.nan
    return row


@routine
def _note_movement(
    state: State, j: int, values: np.ndarray, step: int, dates: Dates, report: _Report
) -> None:
    """A value that differs from the last ends a pause."""
    total = np.float32(_total(state, j, values))
    state.last_change[j] = total - state.last_value[j]
    has_moved = state.last[j] < 0 or total != state.last_value[j]
    _check_idle(state, j, step - has_moved, dates, report)
    if has_moved:
        if state.last[j] >= 0 and not state.idle[j]:
            state.longest_pause[j] = max(state.longest_pause[j], step - state.last_move[j])
        state.last_value[j] = total
        state.last_move[j] = step
        state.idle[j] = 0


@routine
def _check_idle(state: State, j: int, step: int, dates: Dates, report: _Report) -> None:
    """Report a series once, when its pause up to `step` is far longer than any before."""
    last, last_move = state.last[j], state.last_move[j]
    limit = max(IDLE_STEPS, IDLE_FACTOR * state.longest_pause[j])
    is_watched = state.longest_pause[j] > 0 and state.freedom[j] >= WATCHED_FREEDOM
    if dates.update and is_watched and not state.idle[j] and step - last_move > limit:
        is_stuck = last - last_move > step - last
        state.idle[j] = _STUCK if is_stuck else _STOPPED
        before = last_move if is_stuck else last
        _record(report, j, state.idle[j], before, before + 1, step, dates)


@routine
def _predict(
    state: State, j: int, values: np.ndarray, step: int, dates: Dates, work: _Work
) -> None:
    """Carry the series from its last value to `step`."""
    is_first = state.last[j] < 0
    elapsed = 0.0 if is_first else dates.clock[step] - dates.clock[state.last[j]]
    decay = RED_MEMORY**elapsed
    covariance, pair = work.covariance, 0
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
def _keep_covariance(state: State, j: int, work: _Work) -> None:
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
    report: _Report,
) -> None:
    """Take in one value, and raise, confirm or withdraw the series' alert."""
    basis, n_bands, own, left = dates.basis[t], len(values), 0.0, 1.0
    step, before, onset = dates.steps[t], state.before[j], state.onset[j]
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
        trust, left = _judge(state, j, step, variance, left, rule, work)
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
        _record(report, j, _WITHDRAWN, before, onset, step, dates)
        state.raised_in[j] = 0
    if state.log_odds[j] >= rule.critical and state.support[j] >= CONFIRMING_VALUES - 0.5:
        # After a rebuild, the ledger may hold this alert already.
        if is_wanted and dates.update and state.onset[j] > state.confirmed_step[j]:
            _confirm(state, j, step, dates, report)
        _learn_jump(state, j, work)
    report.likelihood[j] -= n_bands * math.log(variance) / 2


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
        state.precision[j] = 1 / max(JUMP_SPREAD**2, plain / n_bands)
        state.before[j], state.onset[j] = state.last[j], step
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
def _confirm(state: State, j: int, step: int, dates: Dates, report: _Report) -> None:
    row = _record(report, j, _CONFIRMED, state.before[j], state.onset[j], step, dates)
    state.alerts_confirmed[j] += 1
    state.confirmed_onset[j], state.confirmed_step[j] = state.onset[j], step
    report.rows.log_odds[row] = state.confirmed_odds[j] = state.log_odds[j]
    for b in range(state.size.shape[1]):
        report.rows.size[b, row] = state.confirmed_size[j, b] = state.size[j, b]


@routine
def _learn_jump(state: State, j: int, work: _Work) -> None:
    """The filter takes the jump in whole, even one in the direction that raises no alert."""
    for b in range(len(work.surprise)):
        for a in range(len(work.gain)):
            state.terms[j, b, a] += ((a == LEVEL) - state.imprint[j, a]) * state.size[j, b]
    _disturb(work.covariance, _DISTURBED + 1 / state.precision[j])
    _forget(state, j)
    state.raised_in[j] = 0
