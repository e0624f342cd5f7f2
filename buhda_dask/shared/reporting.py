"""Which changes are reported, and their columns in the result."""

from dataclasses import replace

import numpy as np

from ..stats.pruning import is_among
from ..stats.triples import neighbours
from .changes import DURATION, START, clear_of, middles, stops
from .confirmation import NO_ANSWER, Answer, answer_at, view_strengths
from .search import Search


def reported(search: Search, answer: Answer, proposals: np.ndarray, number: int | None) -> Answer:
    """The significant `answer`, or the best `number`. A change has the same strength either way."""
    edges = answer.edges(search.fixed)
    if search.settings.thresholds is not None:
        answer = _measured(search, edges, NO_ANSWER)
    if number is not None and number > len(answer.changes):
        edges = search.extended(edges, proposals, number)
        more = _measured(search, edges, answer)
        is_old = np.isin(middles(more.changes), middles(answer.changes))
        more.strength[is_old] = answer.strength[np.isin(middles(answer.changes), edges)]
        return more
    order = np.argsort(-answer.strength.astype(np.float32), kind="stable")
    return answer.take(np.sort(order[: search.settings.max_changes if number is None else number]))


def at_edges(search: Search, known: Answer, edges: np.ndarray) -> Answer:
    """Jumps at given edges. The nearest to a `known` change is as strong, if it is close."""
    search.pinned = NO_ANSWER.changes
    changes = search.changes_at(edges)
    strength = np.zeros(len(changes))
    for change, its in zip(known.changes[:, None], known.strength, strict=True):
        distance = abs(changes[:, START] - middles(change))
        if not clear_of(changes, change, search.settings.min_size).all():
            strength[distance.argmin()] = max(strength[distance.argmin()], its)
    if not strength.all():
        strength = np.where(strength > 0, strength, _measured(search, edges, known).strength)
    return Answer(changes, strength, strength)


def _measured(search: Search, edges: np.ndarray, known: Answer) -> Answer:
    """The strengths of given changes, whether or not thresholds chose them."""
    settings = replace(search.settings, thresholds=None)
    plain = Search(search.panel, search.noise, settings, search.timeline)
    plain.pinned = search.pinned
    return answer_at(plain, edges, view_strengths(plain, edges, known))


def table_of(search: Search, answer: Answer, dates: np.ndarray) -> dict[str, np.ndarray]:
    """In the input's steps. `dates` are those with data."""
    edges, changes = answer.edges(search.fixed), answer.changes
    is_change, first, last = ~is_among(edges[1:-1], search.fixed), changes[:, START], stops(changes)
    triples, is_jump = neighbours(edges), np.isin(edges[1:-1], first[first == last])
    statistics = search.noise.standardise(triples, search.panel.norms(triples))[is_change]
    _, low, high = (ends[is_change] for ends in search.locate(edges, is_jump))
    # A ramp's start is known to about a quarter of its length, where it is just significant.
    slack = (changes[:, DURATION] + 2) // 4
    low = np.where(slack > 0, np.maximum(first - slack, 1), np.minimum(low, first))
    high = np.where(slack > 0, first + slack, np.maximum(high, first))
    passes = np.empty((0, 2), bool)
    if len(changes):
        passes = search.window_scores(edges)[1].max(axis=0)[is_change] >= search.critical
    return {
        "position": dates[first],
        "before": dates[first - 1],
        "after": dates[first],
        "duration": dates[last] - dates[first] + 1,
        "position_low": dates[low - 1] + 1,  # a change among empty dates could lie at any of them
        "position_high": dates[high],
        "l2": statistics[:, 0],
        "linf": statistics[:, 1],
        "kind": passes @ np.array([1, 2]),
        "strength": np.maximum(answer.strength, 0.0),
    }
