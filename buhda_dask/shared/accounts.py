"""The odds of each change in one series: its best account with them, against its best without.

Changes and slow noise can each explain the other, so the accounts are compared whole.
"""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import LEAST_GAIN, MOST_ROUNDS, SLOPE_ODDS
from ..model.noises import WALK, WHITE
from .changes import DURATION, START, clear_of, jumps_at, stops
from .elimination import Account, Terms, best_account, generous_account
from .rhythm import FEWEST_CYCLES, Rhythm, Switches, rhythms_in
from .series import Drifts, Fit, Series
from .shaping import reshaped

_FEW = 6


class Priors(NamedTuple):
    """What the rest of the panel says of this series. All but the period are log odds."""

    excuse: np.ndarray  # for each noise, in the account without changes
    plain: float  # for jumps in white noise, without drift
    credit: float  # for each change
    period: float = 0.0  # in steps, of a rhythm that is clear elsewhere


class Verdict(NamedTuple):
    changes: np.ndarray  # the series' own
    log_odds: np.ndarray
    score: float
    noise: int
    is_plain: bool  # the noise is white, and there is no drift
    period: float = 0.0  # of a clear rhythm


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
    if (verdict.changes[:, DURATION] > 1).any():
        # Shapes are chosen a move at a time and under one noise, and may be worse as a whole.
        verdict = max(verdict, _judged(series.fit(some[0]), some[1], priors), key=_score_of)
    if is_own.sum() > FEWEST_CYCLES and series.forms[0].parts == 1:
        return _with_rhythms(series, verdict, changes, priors)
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
    score = best.score - priors.plain * is_favoured.any()  # that favour says nothing of the form
    odds = log_odds[is_own] + priors.credit
    return Verdict(fit.changes[is_own], odds, score, best.noise, is_plain)


def _with_rhythms(series: Series, verdict: Verdict, changes: np.ndarray, priors: Priors) -> Verdict:
    """Equation (18). If a square wave beats noise and a sinusoid, each beat has its odds."""
    switches, rooms = Switches.of(series, changes), [range(len(series))]
    while rooms:
        for rhythm in rhythms_in(series, switches, room := rooms.pop()):
            if (odds := _odds_of(series, rhythm, priors)) > 0:
                break
        else:
            continue
        first, stop = rhythm.stretch.start, rhythm.stretch.stop
        rooms += [range(room.start, first), range(stop, room.stop)]
        is_outside = (stops(verdict.changes) <= first) | (verdict.changes[:, START] >= stop)
        stays = is_outside | (verdict.log_odds > LEAST_GAIN + priors.credit)
        beats = verdict.changes[stays]
        # The candidates on the beat, and then the beats that nothing proposed.
        for more in (changes[rhythm.is_on_beat(switches)], jumps_at(rhythm.beats(series.min_size))):
            for beat in more[:, None]:
                beats = np.vstack([beats, beat[clear_of(beat, beats, series.min_size)]])
        # The beats share one test, so they must not count as many discoveries.
        each = odds - math.log(2 * len(rhythm.stretch) / rhythm.period)
        verdict = verdict._replace(
            changes=beats,
            log_odds=np.append(verdict.log_odds[stays], np.full(len(beats) - stays.sum(), each)),
            is_plain=True,
            period=rhythm.period if odds > 2 * LEAST_GAIN else verdict.period,
        )
        priors = priors._replace(period=priors.period or verdict.period)
    return verdict


def _odds_of(whole: Series, rhythm: Rhythm, priors: Priors) -> float:
    """Log: of the best square wave against a sinusoid or nothing, each with or without a slope."""
    series, waves = whole.within(rhythm.stretch), rhythm.waves()
    cycle, cost = series.cycle(rhythm.period)
    inner_ends = (rhythm.stretch.start > 0) + (rhythm.stretch.stop < len(whole))
    cost += inner_ends * math.log(len(whole) / rhythm.period)
    square = cost + math.log(rhythm.period)
    if rhythm.keeps_pace_with(priors.period):  # only its phase is new
        square -= math.log(series.n_places * rhythm.period / 2)
    costs = [-math.log(SLOPE_ODDS), cost, *[square] * len(waves)]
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
