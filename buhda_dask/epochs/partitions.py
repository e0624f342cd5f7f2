"""The best changes for each count, by dynamic programming among candidates.

The gains of a partition's changes add up if each is taken against all that lies before it. So one
pass, with a triple for each pair of candidates, serves every count.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.lanes import LANES
from ..stats.triples import triples_of
from .gains import Gains

_MOST_CANDIDATES = 1500  # whose table takes 18 MB
_AFFORDABLE = 2 * 10**8  # CUSUMs in one table: a fraction of a second
_NEAR = np.array([-2, -1, 1, 2])  # strides from a change, at which it is tried again
_FINER = 3  # the ratio of one stride to the next


class Path(NamedTuple):
    """Row k is the best answer with k changes."""

    explained: np.ndarray  # beyond what the fixed edges explain
    edges: list[np.ndarray]  # with the fixed ones

    def candidates(self, most: int) -> np.ndarray:
        """Edges, from those of the fewest changes on."""
        every = np.concatenate(self.edges)
        return every[np.sort(np.unique(every, return_index=True)[1])[:most]]


def most_candidates(n_series: int) -> int:
    return min(math.isqrt(2 * _AFFORDABLE // max(n_series, LANES)), _MOST_CANDIDATES)


def _tables(gains: Gains, stretches: list[np.ndarray], min_size: int) -> list[np.ndarray]:
    """For each stretch's candidates, (a, b): the gain of a change at a, if the next is at b."""
    tables, asked = [], []
    for edges in stretches:
        tables.append(np.where(edges - edges[:, None] >= min_size, 0.0, -np.inf))
        tables[-1][0, -1] = 0.0
        a, b = np.nonzero(tables[-1][1:] == 0)
        asked.append((a + 1, b, triples_of(np.full(len(a), edges[0]), edges[a + 1], edges[b])))
    triples = np.concatenate([part[2] for part in asked])
    cuts = np.cumsum([len(part[0]) for part in asked])[:-1]
    answers = np.split(gains(triples) if len(triples) else np.empty(0), cuts)
    for table, (a, b, _), answer in zip(tables, asked, answers, strict=True):
        table[a, b] = answer
    return tables


def _stretches(candidates: np.ndarray, fixed: np.ndarray) -> list[np.ndarray]:
    every = np.union1d(candidates, fixed)
    return [every[a : b + 1] for a, b in itertools.pairwise(every.searchsorted(fixed))]


def _first_best(values: np.ndarray) -> np.ndarray:
    """Along the last axis. Sums over series differ in their last bits, which must break no tie."""
    return np.asarray((values >= values.max(axis=-1, keepdims=True) - 1e-10).argmax(axis=-1))


def _path_in(edges: np.ndarray, table: np.ndarray, most: int) -> Path:
    best = table[0]
    steps = []
    path = [edges[[0, -1]]]
    explained = [0.0]
    by_end = np.ascontiguousarray(table.T)
    for _ in range(most):
        totals = best + by_end
        steps.append(_first_best(totals))
        best = totals[np.arange(len(edges)), steps[-1]]
        if best[-1] == -np.inf:
            break
        chosen = itertools.accumulate(steps[::-1], lambda at, step: step[at], initial=-1)
        path.append(edges[[0, *list(chosen)[::-1]]])
        explained.append(best[-1])
    return Path(np.array(explained), path)


def _together(one: Path, other: Path, most: int) -> Path:
    """Of two stretches: the best way to share out each count."""
    size = min(len(one.edges) + len(other.edges) - 1, most + 1)
    totals = np.full((len(one.edges), size + len(other.edges)), -np.inf)
    for k, gain in enumerate(one.explained):
        totals[k, k : k + len(other.edges)] = gain + other.explained
    own = _first_best(totals[:, :size].T)
    edges = [np.union1d(one.edges[k], other.edges[count - k]) for count, k in enumerate(own)]
    return Path(totals[own, np.arange(size)], edges)


def best_among(
    gains: Gains, candidates: np.ndarray, fixed: np.ndarray, min_size: int, most: int
) -> Path:
    """Exact, for up to `most` changes at the `candidates`."""
    stretches = _stretches(candidates, fixed)
    tables = _tables(gains, stretches, min_size)
    whole, *others = (_path_in(*both, most) for both in zip(stretches, tables, strict=True))
    for other in others:
        whole = _together(whole, other, most)
    return whole


def best_path(gains: Gains, fixed: np.ndarray, min_size: int, most: int, room: int) -> Path:
    """Return the best changes for each count up to `most`, beside the `fixed` edges.

    It is exact if there is `room` for every edge as a candidate. Otherwise it starts from a grid,
    and goes on at ever finer steps about the changes that any count has.
    """
    room = max(room, 4 * most)
    stride = -(-fixed[-1] // room)
    candidates = np.arange(0, fixed[-1], stride)
    path = best_among(gains, candidates, fixed, min_size, most)
    while stride > 1:
        stride = -(-stride // _FINER)
        used = path.candidates(room)
        # Those of the last count come first: it may be the one that was asked for.
        moving = np.append(path.edges[-1], np.setdiff1d(used[: room // len(_NEAR)], path.edges[-1]))
        near = (moving[:, None] + stride * _NEAR).clip(0, fixed[-1])
        path = best_among(gains, np.union1d(used, near), fixed, min_size, most)
    return path
