"""The second test: along its own direction, a change must explain more than noise and drift can.

The norms are fooled by whatever the panel's noise leaves out: drift, a slow factor, a few wandering
series, a noisy stretch. All of these show in a view, which is one series and can have a model of
its own. That model also gives the change its form.
"""

from typing import NamedTuple

import numpy as np

from .._tuning import CLEAR, LENIENCE, SAME_VIEW
from ..stats.pruning import is_among
from .changes import DURATION, START, clear_of, jumps_at, middles, stops
from .patterns import Judged, alike, judge
from .search import Search
from .views import Look, View, cell_for, views_of


class Answer(NamedTuple):
    """The changes that the mean is taken to have. Not all need be significant."""

    changes: np.ndarray
    strength: np.ndarray
    view_strength: np.ndarray  # by the second test alone

    def edges(self, fixed: np.ndarray) -> np.ndarray:
        return np.union1d(fixed, middles(self.changes))

    def take(self, which: np.ndarray) -> "Answer":
        return Answer(*(column[which] for column in self))


NO_ANSWER = Answer(jumps_at(np.empty(0, int)), np.empty(0), np.empty(0))


class Confirmed(NamedTuple):
    answer: Answer
    tried: np.ndarray  # the edges that passed the norms, and were looked at
    has_rhythm: bool


def confirm(search: Search, edges: np.ndarray, last: Answer | None, only_large: bool) -> Confirmed:
    """Those of the candidate `edges` that are likelier than not, in their best forms.

    What was clear in the `last` answer is not looked at again, nor with `only_large` what is small.
    Until a change is significant the norms are lenient, since those that are not yet known inflate
    the noise. Pins the changes that the views place.
    """
    fixed, critical = search.fixed, search.critical
    # The faintest go first, so that the rest are located with room about them.
    edges = search.relocated(search.pruned(edges, critical - LENIENCE / 2))
    if last is None or not (last.strength >= critical).any():
        edges = search.pruned(edges, critical - LENIENCE / 2)
    else:
        edges = search.pruned(search.relocated(search.pruned(edges, critical)), critical)
    known = NO_ANSWER if last is None else last.take(last.view_strength >= critical + CLEAR)
    if only_large:
        small = np.setdiff1d(edges[1:-1][~search.are_large(edges)], fixed)
        small = jumps_at(small)[clear_of(jumps_at(small), known.changes, search.settings.min_size)]
        trusted = small, *np.full((2, len(small)), critical + CLEAR)
        known = Answer(*map(np.concatenate, zip(known, trusted, strict=True)))
    found = _through_views(search, edges, known)
    found = found.take(found.strength + _step_up(found.strength, critical) > 0)
    search.pinned = found.changes[found.is_pinned]
    explained = np.union1d(fixed, middles(found.changes))
    if not np.array_equal(explained, edges):
        moved = np.concatenate([fixed[:1], search.best_positions(explained), fixed[-1:]])
        explained = moved if np.diff(moved).min() >= search.settings.min_size else explained
    return Confirmed(answer_at(search, explained, found.strength), edges, bool(found.period.any()))


def answer_at(search: Search, edges: np.ndarray, view_strength: np.ndarray) -> Answer:
    """Equation (17): a change is as strong as the weaker of its two tests."""
    is_free = ~is_among(edges[1:-1], search.fixed)
    if not is_free.any():
        return NO_ANSWER
    inner, by_norms = edges[1:-1][is_free], search.scores(edges)[is_free]
    adjusted = view_strength + _step_up(view_strength, search.critical)
    # Beside a change that fails, the window is shorter than it need be.
    passing = search.pruned(
        np.union1d(search.fixed, inner[adjusted >= search.critical]), search.critical
    )
    if len(search.fixed) < len(passing) < len(edges):
        stays = is_among(inner, passing)
        wider = search.scores(passing)[~is_among(passing[1:-1], search.fixed)]
        by_norms[stays] = np.maximum(by_norms[stays], wider)
    return Answer(search.changes_at(edges), np.minimum(by_norms, adjusted), view_strength)


def view_strengths(search: Search, edges: np.ndarray, known: Answer) -> np.ndarray:
    """Of changes that stay where they are: each has that of the nearest change in any view."""
    found, at = _through_views(search, edges, known), middles(search.changes_at(edges))
    if not len(found.changes):
        return np.full(len(at), -np.inf)
    first, last = found.changes[:, START], stops(found.changes)
    distance = np.maximum(first - at[:, None], at[:, None] - last).clip(0)
    nearest = distance.argmin(axis=1)
    is_near = distance.min(axis=1) < search.settings.min_size
    is_near &= abs(at[:, None] - middles(found.changes)).argmin(axis=0)[nearest] == np.arange(
        len(at)
    )
    return np.where(is_near, found.strength[nearest], -np.inf)


def _step_up(strengths: np.ndarray, critical: float) -> float:
    """Benjamini and Hochberg's adjustment, as -log10. It is 0 where nothing changes."""
    adjustments = np.log10(np.arange(1, len(strengths) + 1))
    return float(adjustments[-np.sort(-strengths) + adjustments >= critical].max(initial=0.0))


def _through_views(search: Search, edges: np.ndarray, known: Answer) -> Judged:
    """Each candidate's looks are tried in turn, until one is clear."""
    changes, min_size = search.changes_at(edges), search.settings.min_size
    distance = abs(middles(changes)[:, None] - middles(known.changes))
    is_known, which = np.nonzero(distance <= (min_size - 1) // 2)
    is_pinned = np.isin(middles(changes[is_known]), middles(search.pinned))
    parts = [Judged(changes[is_known], known.view_strength[which], np.zeros(len(which)), is_pinned)]
    is_open = ~np.isin(np.arange(len(changes)), is_known)
    if not is_open.any():
        return parts[0]
    search.panel.announce("confirming")
    looks = {k: own for k, own in enumerate(_looks(search, edges)) if is_open[k]}
    views = views_of(search, changes, {k: own[:1] for k, own in looks.items()})
    has_known_date = np.isin(middles(changes), search.known_dates(edges))
    period = 0.0
    for attempt in range(max(map(len, looks.values()))):
        if attempt == 1:  # most changes are clear at the first look, and need no other
            more = {k: own[1:] for k, own in looks.items() if is_open[k] and own[1:]}
            more_views = views_of(search, changes, more) if more else {}
            views = {k: _distinct(views[k] + own) for k, own in more_views.items()}
        pending = {k: own[attempt] for k, own in views.items() if attempt < len(own) and is_open[k]}
        while pending:
            members = alike(pending)
            judged = judge(search, changes, has_known_date, members, pending, period)
            period = period or judged.period.max(initial=0.0)
            # The further looks share the prior odds that the first has alone.
            rivals = len(views[next(iter(members))]) if attempt else 1
            parts.append(judged := judged._replace(strength=judged.strength - np.log10(rivals)))
            clear, own = judged.changes[judged.strength >= search.critical + CLEAR], list(members)
            is_open[own] &= clear_of(changes[own], clear, min_size)
            pending = {k: view for k, view in pending.items() if is_open[k] and k not in members}
    return _strongest_apart(parts, changes, min_size)


@np.errstate(invalid="ignore")  # a view may be constant
def _distinct(views: list[View]) -> list[View]:
    """Different windows often choose the same series."""
    kept: list[View] = []
    for view in views:
        rivals = [other.values for other in kept if np.array_equal(other.grid, view.grid)]
        if not rivals or not abs(np.corrcoef(view.values, rivals)[0, 1:]).max() > SAME_VIEW:
            kept.append(view)
    return kept


def _looks(search: Search, edges: np.ndarray) -> list[list[Look]]:
    """For each change: by its better norm, by the other, in other windows, and over a long one."""
    tried, scores = search.window_scores(edges)
    is_free, parts = ~is_among(edges[1:-1], search.fixed), search.noise.contrast.parts
    clearest, longest_run = search.clearest_windows(tried, scores), np.diff(search.fixed).max()
    n_norms = 1 if search.noise.n_series == parts else 2
    scores, looks = scores.astype(np.float32), []  # equal stays equal
    for k in np.flatnonzero(is_free):
        best, cell = scores[:, k].max(axis=0), cell_for(clearest[k], longest_run)
        norms = sorted(range(2)[search.columns], key=lambda norm: -best[norm])[:n_norms]
        own = [
            Look(tried[scores[:, k, norm].argmax(), k], part, norm == 1, cell)
            for norm in norms
            if norm == norms[0] or best[norm] >= search.critical
            for part in range(parts)
        ]
        # Each window's leading series differ, and one that wanders can crowd out one that steps.
        is_significant = scores[:, k].max(axis=1) >= search.critical
        is_new = (tried[:, k] != tried[scores[:, k, 1].argmax(), k]).any(axis=1)
        is_new |= not any(look.is_sparse for look in own)
        own += [
            Look(triple, 0, True, cell)
            for triple in np.unique(tried[is_significant & is_new & (n_norms > 1), k], axis=0)
        ]
        coarse = cell_for(tried[0, k], longest_run)
        looks.append(own + [own[0]._replace(cell=coarse)] * (coarse > cell))
    return looks


def _strongest_apart(parts: list[Judged], candidates: np.ndarray, min_size: int) -> Judged:
    """Where views disagree about a stretch of time or a candidate, the strongest wins."""
    found = Judged(*map(np.concatenate, zip(*parts, strict=True)))
    view = np.repeat(np.arange(len(parts)), [len(part.changes) for part in parts])
    origin = abs(middles(found.changes)[:, None] - middles(candidates)).argmin(axis=1)
    is_kept = np.zeros(len(view), bool)
    for k in np.argsort(-found.strength.astype(np.float32), kind="stable"):
        is_rival = is_kept & (origin == origin[k]) & (view != view[k])
        is_kept[k] = (
            not is_rival.any() and clear_of(found.changes[[k]], found.changes[is_kept], min_size)[0]
        )
    order = np.flatnonzero(is_kept)[found.changes[is_kept, START].argsort()]
    return _sharpened(found.take(order), found.take(found.strength > 0), min_size)


def _sharpened(kept: Judged, likely: Judged, min_size: int) -> Judged:
    """Changes nearby can blur a jump in a view, but nothing sharpens a ramp. So a ramp too brief to
    be a segment gives way to a jump inside it that another view finds `likely`."""
    jumps = likely.take((likely.changes[:, DURATION] == 1) & (likely.period == 0))
    at = jumps.changes[np.argsort(-jumps.strength.astype(np.float32), kind="stable"), START]
    for change in kept.changes:
        inside = at[(change[START] <= at) & (at < change[START] + change[DURATION])]
        if 1 < change[DURATION] < min_size and len(inside):
            change[:] = jumps_at(inside[:1])[0]
    return kept
