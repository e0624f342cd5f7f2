"""Candidates that move the series in one direction are judged together, in one pooled view."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._tuning import ALIGNED, DISTINCT, LEAST_WANDER_ODDS, PLAIN_CREDIT, TRIM, WIDE_CREDIT
from ..model.levels import noise_levels
from ..model.noises import ordinary_noises
from ..model.norms import Noise
from ..stats.settings import FEWEST_STEPS
from .accounts import Priors, Verdict, explain
from .changes import DURATION, START, clear_of, jumps_at, middles, stops
from .forms import forms_for
from .outliers import odds_against_outliers
from .search import Search
from .series import Series
from .views import View


class Judged(NamedTuple):
    changes: np.ndarray
    strength: np.ndarray  # log10 of the odds
    period: np.ndarray  # in dates, of a clear rhythm in its view; or else 0
    is_pinned: np.ndarray  # whether the view places it better than the norms can

    def take(self, which: np.ndarray) -> "Judged":
        return Judged(*(column[which] for column in self))


def alike(views: dict[int, View]) -> dict[int, float]:
    """The clearest candidate, and those whose directions are aligned with its: each one's sign."""
    leader = max(views, key=lambda k: np.float32(views[k].clarity))
    lead, members = views[leader], {leader: 1.0}
    for k, view in views.items():
        if k != leader and np.array_equal(view.grid, lead.grid):
            there, back = view.contrast @ lead.values, lead.contrast @ view.values
            if there * back > ALIGNED**2 * view.size * lead.size > 0:  # their squared cosine
                members[k] = float(np.sign(there))
    return members


def judge(
    search: Search,
    changes: np.ndarray,
    has_known_date: np.ndarray,
    members: dict[int, float],
    views: dict[int, View],
    period: float,
) -> Judged:
    """The `members` of `changes`, in their best forms. Other views have shown the `period`.

    Among few series, every change leaves a faint step in the others' views, and together those
    would pass for a random walk. So one that `has_known_date` does not pay for it.
    """
    view = _pooled([views[k] for k in members], list(members.values()))
    starts, cell = view.grid[:-1][view.precision > 0], int(np.diff(view.grid).max())
    is_inside = (starts[:1].sum() < changes[:, START]) & (stops(changes) <= starts.max(initial=0))
    is_own = np.isin(np.flatnonzero(is_inside), list(members))
    if len(starts) < FEWEST_STEPS or not is_own.any():
        return Judged(changes[:0], np.empty(0), np.empty(0), is_own[:0])
    in_cells = changes[is_inside]
    first, last = starts.searchsorted(in_cells[:, START]), starts.searchsorted(stops(in_cells))
    in_cells[:, START], in_cells[:, DURATION] = first, last - first + 1
    onset = int(starts.searchsorted(changes[next(iter(members)), START]))
    known_dates = tuple(first[has_known_date[is_inside] & ~is_own])
    series = replace(_series_of(search, view, first, onset), known_dates=known_dates)
    priors = _priors(search.noise, view.sharing)._replace(period=period / cell)
    if series.level.min() < 1 or series.level.max() > TRIM**2:  # uneven noise is not plain
        priors = priors._replace(plain=0.0)
    verdict = explain(series, in_cells, is_own, priors)

    found, last = verdict.changes.copy(), starts[stops(verdict.changes)]
    is_jump = found[:, DURATION] <= min(cell, 2)  # one inside a cell looks like two half steps
    found[:, START] = starts[found[:, START]]
    found[:, DURATION] = last - found[:, START] + 1
    found[is_jump] = jumps_at(middles(found[is_jump]))
    strength = _beyond_outliers(series, verdict, priors) / math.log(10)
    # Drift and slow noise pull the norms aside, but not a view that has fitted them.
    is_placed = (strength > search.critical) & (not verdict.is_plain)
    if cell > 1:  # the norms are finer, unless they are out by more than a cell
        is_far = clear_of(found, changes, cell + 1)
        is_placed &= is_far | np.isin(found[:, START], search.pinned[:, START])
    judged = Judged(
        found, strength, np.full(len(found), verdict.period * cell), ~is_jump | is_placed
    )
    return judged.take(clear_of(found, jumps_at(search.fixed), search.settings.min_size))


def _beyond_outliers(series: Series, verdict: Verdict, priors: Priors) -> np.ndarray:
    """The log odds, each within the chance that outliers cluster anywhere, in any rival series."""
    log_odds, likely = verdict.log_odds.copy(), np.flatnonzero(verdict.log_odds > 0)
    likely = likely[verdict.changes[likely, START].argsort()]
    most = odds_against_outliers(series.values, verdict.changes[likely], series.min_size)
    most -= math.log(series.n_places) + priors.excuse[0]
    log_odds[likely] = np.minimum(log_odds[likely], most)
    return log_odds


def _series_of(search: Search, view: View, cuts: np.ndarray, onset: int) -> Series:
    """The view's cells that hold data. Its mean may jump at the `cuts`."""
    noise, seen = search.noise, view.precision > 0
    cell, min_size = int(np.diff(view.grid).max()), search.settings.min_size
    values, time = view.values[seen], view.time[seen]
    steps = np.abs(np.diff(values))
    unit = max(np.median(steps), steps.mean() / 100, 1e-30)  # a noiseless step has no median
    values = (values - values.mean()) / unit
    of_dates = np.diff(noise.dates.level[view.grid]) / np.diff(noise.dates.size[view.grid])
    variance = of_dates[seen] / view.precision[seen]
    level, extra = noise_levels(values, variance / variance.min(), cuts, min_size)
    noises, log_prior = ordinary_noises()
    odds = _wander_odds(noise)
    return Series(
        values=values,
        error=view.error[seen][:, view.error.any(axis=0)] / unit,
        time=(time - time.mean()) / np.ptp(time),
        design=_design_in(search.timeline.design, view.grid, seen, time, noise.contrast.parts),
        onset=onset,
        level=level,
        extra=extra,
        forms=forms_for(search.settings.segments),
        noises=noises,
        log_prior=np.append(log_prior[0], log_prior[1:] + math.log(odds)),
        drift_odds=odds,
        n_places=noise.n_dates / cell,
        min_size=-(-min_size // cell),
    )


def _design_in(
    design: np.ndarray, grid: np.ndarray, seen: np.ndarray, time: np.ndarray, parts: int
) -> np.ndarray:
    """By cell, and without what is constant in the view.

    The design has taken part of each change with it, and that echo would pass for more changes.
    """
    inside = design[grid[0] : grid[-1]]
    if not design.shape[1]:
        return np.empty((len(time), 0))
    columns = np.add.reduceat(inside, grid[:-1] - grid[0])
    columns = (columns / np.diff(grid)[:, None])[seen]
    line = np.linalg.qr(np.vander(time - time.mean(), parts))[0]
    basis, sizes, _ = np.linalg.svd(columns - line @ (line.T @ columns), full_matrices=False)
    return np.asarray(basis[:, sizes**2 > DISTINCT * len(time)] * math.sqrt(len(time)))


def _pooled(views: list[View], signs: list[float]) -> View:
    precision = np.sum([view.precision for view in views], axis=0)
    weights = np.array([sign * view.precision for view, sign in zip(views, signs, strict=True)])
    weights /= np.maximum(precision, 1e-300)
    return views[0]._replace(
        values=(weights * [view.values for view in views]).sum(axis=0),
        error=(weights[..., None] * [view.error for view in views]).sum(axis=0),
        precision=precision,
        sharing=max(view.sharing for view in views),
    )


def _wander_odds(noise: Noise) -> float:
    """The prior odds that a view is not white noise."""
    return max(1 / noise.effective_series, noise.slow_series / noise.n_series, LEAST_WANDER_ODDS)


def _priors(noise: Noise, sharing: float) -> Priors:
    """A sparse view is of series that were chosen for looking like a change.

    Without one, any series of the panel could have been chosen, or any slow one. Each further
    series that shares the change weakens that excuse, unless there are slow ones enough to fill
    the view.
    """
    slow, width = noise.slow_series, 1 - 1 / noise.effective_series
    excuse = np.full(len(ordinary_noises().log_prior), math.log1p(slow / _wander_odds(noise)))
    unlike = max(min(slow - 2, noise.n_series - slow), 0)  # the norms allow for a slow panel
    excuse /= 1 + (sharing - 1) / (1 + unlike / sharing)
    excuse[0] = math.log(noise.n_series) / sharing
    # Beside changes that are not yet known, a series or two of any white panel look slow.
    rivals = max((slow - 2) / noise.n_series, 1e-30) * noise.n_series ** (1 / sharing)
    plain = math.log(max(1 / noise.effective_series, LEAST_WANDER_ODDS) / rivals)
    return Priors(excuse, min(max(plain, 0.0), PLAIN_CREDIT * width), WIDE_CREDIT * width)
