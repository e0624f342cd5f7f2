"""Values that are no observations, and series that have stopped or stuck."""

import numpy as np

from .._jit import helper, routine
from .._tuning import FILL_DISTANCE, IDLE_FACTOR, IDLE_STEPS, PROVISIONAL_ODDS, WATCHED_FREEDOM
from ..model.fill_codes import is_fill_code
from .report import Report, record
from .state import LEVEL, Dates, Kind, Rule, State

_STOPPED = Kind.STOPPED.value
_STUCK = Kind.STUCK.value


@routine
def is_value(state: State, j: int, values: np.ndarray, report: Report) -> bool:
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
def is_disguised(state: State, j: int, values: np.ndarray, rule: Rule) -> bool:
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
def note_movement(
    state: State, j: int, values: np.ndarray, step: int, dates: Dates, report: Report
) -> None:
    """A value that differs from the last ends a pause."""
    total = np.float32(_total(state, j, values))
    state.last_change[j] = total - state.last_value[j]
    has_moved = state.last[j] < 0 or total != state.last_value[j]
    check_idle(state, j, step - has_moved, dates, report)
    if has_moved:
        if state.last[j] >= 0 and not state.idle[j]:
            state.longest_pause[j] = max(state.longest_pause[j], step - state.last_move[j])
        state.last_value[j] = total
        state.last_move[j] = step
        state.idle[j] = 0


@routine
def check_idle(state: State, j: int, step: int, dates: Dates, report: Report) -> None:
    """Report a series once, when its pause up to `step` is far longer than any before."""
    last = state.last[j]
    last_move = state.last_move[j]
    limit = max(IDLE_STEPS, IDLE_FACTOR * state.longest_pause[j])
    is_watched = state.longest_pause[j] > 0 and state.freedom[j] >= WATCHED_FREEDOM
    if dates.update and is_watched and not state.idle[j] and step - last_move > limit:
        is_stuck = last - last_move > step - last
        state.idle[j] = _STUCK if is_stuck else _STOPPED
        before = last_move if is_stuck else last
        record(report, j, state.idle[j], before, before + 1, step, dates)
