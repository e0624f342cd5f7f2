"""Propose each series' changes greedily, move them, and keep the significant ones.

All series advance together, and each round takes only those that are still open.
"""

import functools
import math

import numpy as np
from scipy.special import chdtri

from .._tuning import BEND_CHANCE, RAMP_COST
from .changes import (
    FORM,
    JUMP,
    NEVER,
    NONE,
    RAMP,
    RECOVERY,
    SEASON,
    START,
    STOP,
    by_count,
    counts,
    in_order,
    no_changes,
)
from .cleaning import Cleaned
from .evidence import strengths_of
from .panel import PanelModel
from .regression import Problem
from .scan import best_changes

Tested = tuple[np.ndarray, np.ndarray]  # changes, and their strengths

_MOST_AT_ONCE = 6  # changes. Time grows as their cube, so more are sought in parts
_SPARE = 2  # proposals beyond the limit, since unfitted changes would pass for noise
_BRIEFEST = 3  # steps, of a ramp or a recovery
Ratios = tuple[float, float]  # between the ramps' durations that are tried, and the recoveries'
_SCREEN, _COARSE, _FINE = (2.0, 4.0), (2.0, 2.0), (1.15, 1.3)


def changes_of(series: Cleaned, model: PanelModel) -> tuple[np.ndarray, np.ndarray]:
    """At most `max_changes`, in order of time; and their strengths, padded with NaN."""
    changes, strengths = _all_changes(series, model)
    if changes.shape[1] > model.max_changes:
        weaker = np.argsort(-strengths, axis=0, kind="stable")[model.max_changes :]
        np.put_along_axis(strengths, weaker, np.nan, axis=0)
    changes, strengths = _without_dropped(changes, strengths)
    return changes[:, : model.max_changes], strengths[: model.max_changes]


def suspected_changes(series: Cleaned, model: PanelModel) -> np.ndarray:
    """Those that pass; or else a series' best jump, if noise would give less than one as large."""
    changes, _ = changes_of(series, model)
    if len(quiet := np.flatnonzero(counts(changes) == 0)):
        lenient = model._replace(critical=0.0, forms=(JUMP,))
        changes[:, :1, quiet] = _proposed(series.take(quiet), lenient, 1)
    return changes


def may_change(series: Cleaned, model: PanelModel) -> np.ndarray:
    """By the coarsest scan, which loses little of any change's gain."""
    return counts(_proposed(series, model, 1, _SCREEN)) > 0


def _all_changes(series: Cleaned, model: PanelModel) -> tuple[np.ndarray, np.ndarray]:
    room = min(model.max_changes + _SPARE, _MOST_AT_ONCE)
    changes = _proposed(series, model, room)
    is_full = (counts(changes) == room) & (room < model.max_changes + _SPARE)
    is_full &= len(series.weights) > 4 * _MOST_AT_ONCE
    changes[..., is_full] = 0
    changes, strengths = _confirmed(series, changes, model)
    if not is_full.any():
        return changes, strengths
    more, theirs = _in_halves(series.take(np.flatnonzero(is_full)), model)
    changes = np.concatenate([changes, no_changes(len(theirs), len(is_full))], axis=1)
    strengths = np.vstack([strengths, np.full((len(theirs), len(is_full)), np.nan)])
    changes[:, room:, is_full], strengths[room:, is_full] = more, theirs
    return _without_dropped(changes, strengths)


def _in_halves(series: Cleaned, model: PanelModel) -> tuple[np.ndarray, np.ndarray]:
    """Each half is searched with a margin, and keeps the changes that start in it."""
    n = len(series.weights)
    parts: list[Tested] = []
    margin = min(n // 8, 16 * model.min_size)
    for first, last in ((0, n // 2 + margin), (n // 2 - margin, n)):
        part = Cleaned(series.white[:, first:last], series.weights[first:last], series.prior)
        critical = model.critical + math.log10(n / (last - first))
        own = model.during(slice(first, last))._replace(critical=critical)
        changes, strengths = _all_changes(part, own)
        changes[: STOP + 1] += first
        is_own = changes[START] < n // 2
        if first:  # a change at the cut may have been placed on both sides of it
            ended = np.where(parts[0][1] > -np.inf, parts[0][0][STOP], 0).max(axis=0, initial=0)
            is_own = (changes[START] >= n // 2 - margin // 2) & (
                changes[START] >= ended + model.min_size
            )
        parts.append((changes, np.where(is_own, strengths - critical + model.critical, np.nan)))
    changes, strengths = (np.concatenate(both, axis=-2) for both in zip(*parts, strict=True))
    changes, strengths = _without_dropped(changes, strengths)
    most = counts(changes).max()
    return changes[:, :most], strengths[:most]


def _without_dropped(changes: np.ndarray, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    changes = changes * ~np.isnan(strengths)
    order = in_order(changes)
    return np.take_along_axis(changes, order[None], 1), np.take_along_axis(strengths, order, 0)


@functools.lru_cache(maxsize=64)
def _spaced(longest: int, ratio: float) -> np.ndarray:
    """Whole numbers from `longest` down."""
    powers = ratio ** np.arange(math.log(max(longest / _BRIEFEST, 1), ratio) + 0.5)
    return np.unique(np.maximum(longest / powers, _BRIEFEST).round()).astype(np.int64)


def _best(
    series: Cleaned, changes: np.ndarray, model: PanelModel, ratios: Ratios
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' best further change, and its gain. Slow noise raises a freedom's cost."""
    longest = max(len(series.weights) // 3, _BRIEFEST)
    durations, recoveries = (_spaced(longest, ratio) for ratio in ratios)
    bend_cost = float(chdtri(len(series.white), BEND_CHANCE)) * model.inflation
    problem = Problem.of(series.white, series.weights, changes, model)
    found = best_changes(problem, changes, model, durations, recoveries, bend_cost)
    costs = np.full(len(found), np.inf)
    for form, cost in ((JUMP, 0), (RAMP, RAMP_COST * model.inflation), (SEASON, bend_cost)):
        costs[form] = cost if form in model.forms else np.inf
    gains = np.where(found[:, 0] > 0, found[:, 0] - costs[:, None], -np.inf)
    if SEASON in model.forms:  # less than a cycle between two changes of it would fit any cloud
        apart = model.cycles[changes[START]] - model.cycles[found[SEASON, 1].astype(int)]
        gains[SEASON, ((changes[FORM] == SEASON) & (abs(apart) < 1)).any(axis=0)] = -np.inf
    form = gains.argmax(axis=0)
    gain, start, stop, recovery = found[form, :, np.arange(len(form))].T
    return np.array([start, stop, form, recovery]).astype(np.int64), gain


def _proposed(
    series: Cleaned, model: PanelModel, room: int, ratios: Ratios = _COARSE
) -> np.ndarray:
    n_steps, n_series = series.weights.shape
    changes, values = no_changes(room, n_series), np.count_nonzero(series.weights, axis=0)
    # No change can pass that would not pass in noise halfway to white.
    tail = max(10**-model.critical / n_steps, 1e-300)
    least = chdtri(len(series.white), tail) * math.sqrt(model.inflation)
    is_open = np.arange(n_series)
    for number in range(room):
        best, gain = _best(series, changes[:, :number, is_open], model, ratios)
        has_room = values[is_open] > model.design.shape[1] + 2 * number + 2
        passing = np.flatnonzero((gain > least) & has_room)
        if not len(passing):
            break
        series, is_open = series.take(passing), is_open[passing]
        changes[:, number, is_open] = best[:, passing]
    return changes


def _moved(
    series: Cleaned, changes: np.ndarray, among: np.ndarray, model: PanelModel, ratios: Ratios
) -> np.ndarray:
    """A change that was placed before its neighbours were known may belong elsewhere."""
    changes = changes.copy()
    for some, own in by_count(changes, among):
        part = series.take(some)
        for k in range(own.shape[1]):
            best, _ = _best(part, np.delete(own, k, axis=1), model, ratios)
            own[:, k] = np.where(best[FORM] == NONE, own[:, k], best)
        changes[:, : own.shape[1], some] = own
    return np.take_along_axis(changes, in_order(changes)[None], 1)


def _merged(
    series: Cleaned, changes: np.ndarray, model: PanelModel
) -> tuple[np.ndarray, np.ndarray]:
    """With one ramp for the first run of close changes, which may be its steps; and who has one."""
    is_level = np.isin(changes[FORM], (JUMP, RAMP)) & (RAMP in model.forms)
    is_close = changes[START, 1:] - changes[STOP, :-1] <= model.min_size + _BRIEFEST
    is_close &= is_level[1:] & is_level[:-1]
    is_close &= np.cumsum(np.diff(is_close, axis=0, prepend=False), axis=0) == 1
    in_run = np.pad(is_close, ((1, 0), (0, 0))) | np.pad(is_close, ((0, 1), (0, 0)))
    changes, _ = _without_dropped(changes, np.where(in_run, np.nan, 0))
    for some, own in by_count(changes, in_run.any(axis=0)):
        ramp, _ = _best(series.take(some), own, model._replace(forms=(RAMP,)), _FINE)
        changes[:, own.shape[1], some] = ramp
    return np.take_along_axis(changes, in_order(changes)[None], 1), in_run.any(axis=0)


def _tested(series: Cleaned, changes: np.ndarray, among: np.ndarray, model: PanelModel) -> Tested:
    strengths = np.full(changes.shape[1:], np.nan)
    for some, own in by_count(changes, among):
        found, _ = strengths_of(series.take(some), own, model, model.critical)
        strengths[: len(found), some] = found
    return _without_dropped(changes, strengths)


def _confirmed(
    series: Cleaned, changes: np.ndarray, model: PanelModel
) -> tuple[np.ndarray, np.ndarray]:
    """Those that pass are moved again, on a finer grid, unless slow noise misleads that move."""
    proposed = counts(changes)
    # A ramp that needs several more changes beside it may be a staircase.
    may_be_stairs = (proposed > 2) & (changes[FORM] == RAMP).any(axis=0) & (JUMP in model.forms)
    coarse = _moved(series, changes, proposed > 1, model, _COARSE)
    merged, is_new = _merged(series, coarse, model)
    found = _tested(series, coarse, proposed > 0, model)
    changes, strengths = _stronger(found, _tested(series, merged, is_new, model))
    if may_be_stairs.any():
        jumps, stairs = model._replace(forms=(JUMP,)), np.zeros_like(changes)
        some = np.flatnonzero(may_be_stairs)
        stairs[..., some] = _proposed(series.take(some), jumps, changes.shape[1])
        stairs = _moved(series, stairs, may_be_stairs, jumps, _COARSE)
        found = _tested(series, stairs, may_be_stairs & (counts(stairs) > 0), model)
        changes, strengths = _stronger((changes, strengths), found)
    is_rough = (counts(changes) > 0) & ((counts(changes) < proposed) | _has_gradual(changes))
    # What a steep ramp leaves on the coarse grid passes for slow noise, which then excuses it.
    has_failed = (counts(changes) == 0) & _has_gradual(coarse)
    rough = np.where(has_failed, coarse, changes)
    moved = _moved(series, rough, is_rough | has_failed, model, _FINE)
    is_new = (moved != changes).any(axis=(0, 1))
    return _stronger((changes, strengths), _tested(series, moved, is_new, model))


def _has_gradual(changes: np.ndarray) -> np.ndarray:
    return np.asarray(((changes[FORM] == RAMP) | (changes[RECOVERY] % NEVER > 0)).any(axis=0))


def _stronger(known: Tested, other: Tested) -> Tested:
    """The `other`, where it has changes that are at least a tenth as significant.

    Or where only their recoveries differ: too slow a one makes a jump more significant, and small.
    """
    is_better = np.nansum(other[1], axis=0) > np.nansum(known[1], axis=0) - 1
    is_better |= (other[0][:RECOVERY] == known[0][:RECOVERY]).all(axis=(0, 1))
    is_better &= counts(other[0]) > 0
    return np.where(is_better, other[0], known[0]), np.where(is_better, other[1], known[1])
