"""The paper's two post-processing stages, with round trips that do not grow with the changes.

Both remove one candidate at a time, and each removal needs its neighbours measured again. Rather
than wait for each answer, a stage carries on with the stale values to learn what else it will
need, asks for all of that at once, and goes back to its last certain state.
"""

from collections.abc import Callable

import numpy as np

from .._jit import kernel
from ..stats.ranks import below, lowest_ranks
from ..stats.triples import Measure, nearby, neighbours, triples_of

Windows = Callable[[np.ndarray], np.ndarray]


def whole_segments(triples: np.ndarray) -> np.ndarray:
    """Stage 1 compares the segments on either side."""
    return triples


def half_segments(triples: np.ndarray) -> np.ndarray:
    """Stage 2 compares their nearer halves."""
    u, v, w = triples.T
    return triples_of((u + v) // 2, v, (v + w + 1) // 2)


def post_process(
    measure: Measure, edges: np.ndarray, columns: slice, thresholds: np.ndarray, windows: Windows
) -> np.ndarray:
    """Remove the lowest-ranked edge until that edge passes a threshold."""
    known: dict[tuple[int, ...], np.ndarray] = {}
    wanted = np.empty((0, 3), np.int64)
    while len(edges) > 2:
        batch = np.concatenate([neighbours(edges), nearby(edges), wanted])
        new = list({key: None for key in map(tuple, batch.tolist()) if key not in known})
        if new:
            answers = measure(windows(np.array(new, np.int64)), None)[:, columns]
            known.update(zip(new, answers, strict=True))
        edges, wanted = _look_ahead(edges, known, thresholds[columns])
        if not len(wanted):
            break
    return edges


def _look_ahead(
    edges: np.ndarray, known: dict[tuple[int, ...], np.ndarray], thresholds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges after every removal that is certain, and the triples wanted to go further."""
    live = edges.tolist()
    values = np.array([known[key] for key in map(tuple, neighbours(edges).tolist())]).T.copy()
    ranks = np.array([lowest_ranks(row) for row in values])
    certain = None
    wanted = []
    while (size := len(live) - 2) > 0:
        weakest = _weakest(ranks, size)
        if (values[:, weakest] > thresholds).any():
            break
        del live[weakest + 1]
        _remove(values, ranks, size, weakest)
        for i in range(max(weakest - 1, 0), min(weakest + 1, size - 1)):
            key = tuple(live[i : i + 3])
            if key in known:
                _replace(values, ranks, size - 1, i, known[key])
                continue
            certain = certain or live.copy()
            around = np.array(live[max(i - 1, 0) : i + 4])
            wanted += [np.array([key]), nearby(around)]
    return np.array(certain or live), np.concatenate(wanted or [np.empty((0, 3), np.int64)])


@kernel
def _weakest(ranks: np.ndarray, size: int) -> int:
    return int(np.argmin(np.maximum(ranks[0, :size], ranks[-1, :size])))


@kernel
def _remove(values: np.ndarray, ranks: np.ndarray, size: int, index: int) -> None:
    for norm in range(len(values)):
        value = values[norm]
        rank = ranks[norm]
        gone = value[index]
        for i in range(index, size - 1):
            value[i], rank[i] = value[i + 1], rank[i + 1]
        for i in range(size - 1):
            rank[i] -= below(gone, value[i])


@kernel
def _replace(values: np.ndarray, ranks: np.ndarray, size: int, index: int, new: np.ndarray) -> None:
    for norm in range(len(values)):
        value = values[norm]
        rank = ranks[norm]
        old = value[index]
        fresh = new[norm]
        value[index] = fresh
        lower = 0
        for i in range(size):
            rank[i] += np.int64(below(fresh, value[i])) - np.int64(below(old, value[i]))
            lower += below(value[i], fresh)
        rank[index] = lower
