"""Pruning by strength, many changes a round; and the best of a given number."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from .._tuning import SPLITS
from .triples import TIE, triples_of

Score = Callable[[np.ndarray], np.ndarray]
"""Maps edges to a number for each inner one, between its neighbours; larger is stronger."""

# Denser toward the ends of a segment, where the CUSUM falls off fastest.
_SPLIT_AT = (1 - np.cos(np.linspace(0, np.pi, SPLITS + 2)[1:-1])) / 2


def _weaker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a < b - 1e3 * TIE * (1 + np.abs(a))


def weakest_of_their_runs(scores: np.ndarray, failing: np.ndarray) -> np.ndarray:
    """The failing edges that are weaker than their failing neighbours."""
    left_first = ~_weaker(scores[1:], scores[:-1])
    ties = left_first & ~_weaker(scores[:-1], scores[1:])
    left_first[ties] = np.flatnonzero(ties) % 2 == 0  # or a flat run would go one a round
    rivals = failing[:-1] & failing[1:]
    waits = np.zeros(len(scores), bool)
    waits[:-1] = rivals & ~left_first
    waits[1:] |= rivals & left_first
    return np.flatnonzero(failing & ~waits)


def prune(
    edges: np.ndarray, score: Score, critical: float, min_size: int, fixed: np.ndarray
) -> np.ndarray:
    """Remove edges until each scores `critical` or more and no segment is under `min_size`.

    `fixed` edges stay, and include both ends. The rounds depend on how long the runs of failing
    edges are, and not on how many there are.
    """
    while len(edges) > len(fixed):
        scores = score(edges)
        stays = is_among(edges, fixed)
        short = edges[1:] - edges[:-1] < min_size
        failing = ((scores < critical) | short[:-1] | short[1:]) & ~stays[1:-1]
        if not failing.any():
            break
        # Of two edges too close together the weaker goes; beside a fixed one there is no choice.
        scores = np.where((short[:-1] & stays[:-2]) | (short[1:] & stays[2:]), -1e300, scores)
        edges = np.delete(edges, weakest_of_their_runs(scores, failing) + 1)
    return edges


def is_among(edges: np.ndarray, others: np.ndarray) -> np.ndarray:
    """`others` is sorted, and not empty."""
    return others[np.minimum(others.searchsorted(edges), len(others) - 1)] == edges


def _by_strength(edges: np.ndarray, scores: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    order = np.argsort(-scores.astype(np.float32), kind="stable")  # float32: equal stays equal
    return order[~is_among(edges[order + 1], fixed)]


def strongest(edges: np.ndarray, score: Score, most: int | None, fixed: np.ndarray) -> np.ndarray:
    """Keep the `most` edges that are strongest between their present neighbours."""
    if most is None or len(edges) - len(fixed) <= most:
        return edges
    return np.delete(edges, _by_strength(edges, score(edges), fixed)[most:] + 1)


def eliminate(edges: np.ndarray, score: Score, number: int, fixed: np.ndarray) -> np.ndarray:
    """Remove the weakest until `number` are left, judging their neighbours afresh each round."""
    while (excess := len(edges) - len(fixed) - number) > 0:
        scores = score(edges)
        failing = np.zeros(len(scores), bool)
        failing[_by_strength(edges, scores, fixed)[-max(excess // 2, 1) :]] = True
        edges = np.delete(edges, weakest_of_their_runs(scores, failing) + 1)
    return edges


def best_splits(
    edges: np.ndarray, score: Callable[[np.ndarray], np.ndarray], min_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each segment with room, the best of a few splits, and its score."""
    roomy = np.flatnonzero(np.diff(edges) >= 2 * min_size)
    if not len(roomy):
        return roomy, np.empty(0)
    u, w = edges[roomy], edges[roomy + 1]
    splits = (u + min_size)[:, None] + (_SPLIT_AT * (w - u - 2 * min_size)[:, None] + 0.501).astype(
        int
    )
    scores = score(triples_of(u.repeat(SPLITS), splits.ravel(), w.repeat(SPLITS)))
    scores = scores.reshape(splits.shape)
    return splits[np.arange(len(u)), scores.astype(np.float32).argmax(axis=1)], scores.max(axis=1)


def packed(edges: np.ndarray, number: int, min_size: int, fixed: np.ndarray) -> np.ndarray:
    """Make room for changes up to `number` where no segment can be split, by moving the others."""
    runs = [edges[(start <= edges) & (edges <= stop)] for start, stop in pairwise(fixed)]
    missing = number - (len(edges) - len(fixed))
    for k, run in enumerate(runs):
        while missing > 0 and len(run) * min_size <= run[-1] - run[0]:
            longest = int(np.diff(run).argmax())
            missing = missing - 1
            run = np.insert(run, longest + 1, (run[longest] + run[longest + 1]) // 2)
        least = np.arange(len(run)) * min_size
        slack = np.maximum.accumulate(
            np.clip(run - least, run[0], max(run[-1] - least[-1], run[0]))
        )
        runs[k] = (slack + least)[1:-1]
    return np.union1d(fixed, np.concatenate(runs))
