"""The odds of each change in one series: its best account with them, against its best without.

Changes and slow noise can each explain the other, so the accounts are compared whole.
"""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import LEAST_GAIN, MOST_ROUNDS, SLOPE_ODDS
from ..model.noises import WALK, WHITE
from .changes import START, clear_of, jumps_at, stops
from .elimination import Account, Terms, best_account, generous_account
from .rhythm import FEWEST_CYCLES, Rhythm, rhythm_of
from .series import Drifts, Fit, Series
from .shaping import reshaped

_FEW = 6


class Priors(NamedTuple):
    """What the rest of the panel says of this series. All are log odds."""

    excuse: np.ndarray  # for each noise, in the account without changes
    plain: float  # for jumps in white noise, without drift
    credit: float  # for each change


class Verdict(NamedTuple):
    changes: np.ndarray  # the series' own
    log_odds: np.ndarray
    score: float
    noise: int
    is_plain: bool  # the noise is white, and there is no drift
    has_rhythm: bool = False


def explain(series: Series, changes: np.ndarray, is_own: np.ndarray, priors: Priors) -> Verdict:
    """The changes that are not the series' own are fitted too, where they pay."""
    white = series.under(WHITE)
    matters = _may_pay([white, series.under(WALK)], changes, is_own)
    some = changes[matters], is_own[matters]
    verdict = _judged(*_shaped(series, *some), priors)
    if len(series.forms) > 1 and verdict.noise:
        # Slow noise hides how badly jumps fit a gradual change, so shape them in white noise too.
        fit, own = _shaped(white, *some)
        if not np.array_equal(fit.changes, some[0]):
            other = _judged(*_shaped(series, fit.changes, own), priors)
            verdict = max(verdict, other, key=_score_of)
    if is_own.sum() > FEWEST_CYCLES and series.forms[0].parts == 1:
        return _with_rhythm(series, verdict, changes, priors)
    return verdict


def _may_pay(extremes: list[Series], changes: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    """Under either extreme of noise. Accounts take time as the cube of their changes."""
    matters = is_own | (np.count_nonzero(~is_own) < _FEW)
    for series in extremes * (not matters.all()):
        fit = series.fit(changes)
        account = generous_account(fit.terms, _all_but_the_cycle(fit), LEAST_GAIN)
        matters |= account.present[: len(changes)]
    return matters


def _score_of(account: Account | Verdict) -> np.float32:
    return np.float32(account.score)  # equal stays equal


def _shaped(series: Series, changes: np.ndarray, is_own: np.ndarray) -> tuple[Fit, np.ndarray]:
    fit = series.fit(changes)
    for turn in range(MOST_ROUNDS if len(series.forms) > 1 else 0):
        account = generous_account(fit.terms, _all_but_the_cycle(fit), LEAST_GAIN)
        present = account.present[: len(fit.changes)]
        if not (present & is_own).any():
            break
        shapes = reshaped(series, fit, account, is_own, turn == 0)
        if np.array_equal(shapes.changes, fit.changes[present]):
            break
        fit, is_own = series.fit(shapes.changes), shapes.is_own
    return fit, is_own


def _all_but_the_cycle(fit: Fit) -> np.ndarray:
    """With a cycle in, the edges of regular blocks would look weak, and go first."""
    return np.arange(len(fit.terms.cost)) < len(fit.terms.cost) - 1


def _without_changes(terms: Terms, start: np.ndarray, priors: Priors) -> float:
    return best_account(terms._replace(log_weight=terms.log_weight + priors.excuse), start).score


def _judged(fit: Fit, is_own: np.ndarray, priors: Priors) -> Verdict:
    """Equation (16)."""
    terms, count = fit.terms, len(is_own)
    every = np.ones(len(terms.cost), bool)
    favoured = terms._replace(plain_odds=priors.plain)
    accounts = (best_account(favoured, start, True) for start in (_all_but_the_cycle(fit), every))
    best = max(accounts, key=_score_of)
    null = _without_changes(terms, np.append(~is_own, every[count:]), priors)
    is_plain = not (best.noise or best.present[count:].any())
    is_favoured = best.present[:count] & is_plain & (not terms.cost[best.present].any())
    log_odds = np.minimum(best.log_odds + priors.plain * is_favoured, best.score - null)
    return Verdict(
        fit.changes[is_own], log_odds[is_own] + priors.credit, best.score, best.noise, is_plain
    )


def _with_rhythm(series: Series, verdict: Verdict, changes: np.ndarray, priors: Priors) -> Verdict:
    """Equation (18). If a square wave beats noise and a sinusoid, each beat has its odds."""
    n, size = len(series), series.min_size
    times, sizes = (changes[:, START] + stops(changes)) / 2, _sizes(series, changes)
    rhythm = rhythm_of(times, sizes, n, size)
    if rhythm is None or (odds := _odds_of(series, rhythm, priors)) <= 0:
        return verdict
    is_clear = verdict.log_odds > LEAST_GAIN + priors.credit
    beats = verdict.changes[is_clear]
    # The candidates on the beat, and then the beats that nothing proposed.
    for more in (changes[rhythm.is_on_beat(times, sizes)], jumps_at(rhythm.beats(size, n - size))):
        for beat in more[:, None]:
            beats = np.vstack([beats, beat[clear_of(beat, beats, size)]])
    # The beats share one test, so they must not count as many discoveries.
    each = np.full(len(beats) - is_clear.sum(), odds - math.log(2 * n / rhythm.period))
    log_odds = np.append(verdict.log_odds[is_clear], each)
    has_rhythm = odds > 2 * LEAST_GAIN
    return verdict._replace(changes=beats, log_odds=log_odds, is_plain=True, has_rhythm=has_rhythm)


def _sizes(series: Series, changes: np.ndarray) -> np.ndarray:
    """By the means of the shortest segments beside each change."""
    sums = np.append(0, np.cumsum(series.values))
    first, last = changes[:, START], stops(changes)
    before = np.maximum(first - series.min_size, 0)
    after = np.minimum(last + series.min_size, len(series))
    level_after = (sums[after] - sums[last]) / (after - last)
    return np.asarray(level_after - (sums[first] - sums[before]) / (first - before))


def _odds_of(series: Series, rhythm: Rhythm, priors: Priors) -> float:
    """Log: of the best square wave against a sinusoid or nothing, each with or without a slope."""
    cycle, cost = series.cycle(rhythm.period)
    waves = rhythm.waves(len(series))
    costs = [-math.log(SLOPE_ODDS), cost, *[cost + math.log(rhythm.period)] * len(waves)]
    term = np.arange(len(costs))
    drifts = Drifts(
        columns=np.column_stack([series.time, cycle, *waves]),
        owner=np.array([0, 1, *term[1:]]),
        cost=np.array(costs),
    )
    terms = series.fit(jumps_at(term[:0]), drifts).terms
    accounts = [best_account(terms, (term == 0) | (term == wave)) for wave in term[2:]]
    best = max((one.score for one in accounts if one.present[2:].any()), default=-math.inf)
    return best - _without_changes(terms, term < 2, priors)
