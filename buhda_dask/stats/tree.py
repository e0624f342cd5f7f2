"""The bottom-up tree: Algorithms 1 to 4 of the paper."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .ranks import NORM_COLUMNS, combined_order
from .triples import TIE, Measure, neighbours, triples_of


class Tree(NamedTuple):
    """One node for each of the n - 1 boundaries v, in the order of v."""

    triples: np.ndarray
    statistics: np.ndarray  # L2 and L∞ of each


class Shape(NamedTuple):
    rho: float
    c_pm: float
    norm: str


class _Layer:
    """The current nodes, and every node made so far."""

    def __init__(self, n_steps: int, measure: Measure, norm: str) -> None:
        self.edges = np.arange(n_steps + 1)
        self.split = np.zeros(n_steps + 1, np.int64)  # of the node that starts here; 0 for a leaf
        self.measure = measure
        self.columns = NORM_COLUMNS[norm]
        self.triples = np.zeros((n_steps, 3), np.int64)  # by v
        self.statistics = np.zeros((n_steps, 2))

    def __len__(self) -> int:
        return len(self.edges) - 1

    def join(self, pairs: np.ndarray) -> None:
        """Merge node k with node k + 1, for each k."""
        self.split[self.edges[pairs]] = self.edges[pairs + 1]
        self.drop_edges(pairs + 1)

    def drop_edges(self, which: np.ndarray) -> None:
        keep = np.ones(len(self.edges), bool)
        keep[which] = False
        self.edges = self.edges[keep]

    def record(self, triples: np.ndarray, statistics: np.ndarray) -> None:
        self.triples[triples[:, 1]] = triples
        self.statistics[triples[:, 1]] = statistics[:, :2]


def build_tree(measure: Measure, n_steps: int, n_series: int, shape: Shape) -> Tree:
    """Algorithm 1. The first two columns of `measure` are L2 and L∞."""
    layer = _Layer(n_steps, measure, shape.norm)
    pre_merges = math.floor(math.log2(n_steps) / shape.c_pm)
    passes = 0
    while len(layer) >= 2:
        if passes < pre_merges:
            _pre_merge(layer)
        else:
            _merge(layer, shape.rho)
        passes += 1
        _adjust(layer, n_series, merge_follows=passes >= pre_merges)
    return Tree(layer.triples[1:], layer.statistics[1:])


def _pre_merge(layer: _Layer) -> None:
    """Pair all nodes. Of an odd number, the longer end node waits; the first, if they are equal."""
    edges = layer.edges
    first_waits = len(layer) % 2 == 1 and edges[1] - edges[0] >= edges[-1] - edges[-2]
    layer.join(np.arange(int(first_waits), len(layer) - 1, 2))


def _merge(layer: _Layer, rho: float) -> None:
    """Of the ⌈ρL⌉ most alike pairs of neighbours, merge those that do not overlap."""
    statistics = layer.measure(neighbours(layer.edges), None)
    best = combined_order(statistics[:, layer.columns])[: math.ceil(rho * len(layer))]
    layer.join(_without_overlap(best, len(layer), 2))


def _adjust(layer: _Layer, n_series: int, merge_follows: bool) -> None:
    """Split each node whose children are both more like their outer neighbours than each other."""
    edges = layer.edges
    nodes = np.flatnonzero(layer.split[edges[:-1]])
    inner = (nodes > 0) & (nodes < len(layer) - 1)
    own = triples_of(edges[nodes], layer.split[edges[nodes]], edges[nodes + 1])
    k = nodes[inner]
    (start, split, stop) = own[inner].T
    left, right = triples_of(edges[k - 1], start, split), triples_of(split, stop, edges[k + 2])
    statistics = layer.measure(
        np.concatenate([own, left, right]), neighbours(edges) if merge_follows else None
    )
    of_own, of_left = statistics[: len(own)], statistics[len(own) : len(own) + len(k)]
    of_right = statistics[len(own) + len(k) :]
    layer.record(own, of_own)

    units = np.array([n_series**-0.5, 1.0])[layer.columns]
    within = of_own[inner, layer.columns] * units
    across = np.maximum(of_left, of_right)[:, layer.columns] * units
    gain = (within - across).min(axis=1)  # the paper's D-min
    gaining = np.flatnonzero((within - across > TIE * np.maximum(np.abs(within), 1e-2)).all(axis=1))
    if not len(gaining):
        return
    in_order = gaining[combined_order(-gain[gaining, None])]
    chosen = np.searchsorted(k, _without_overlap(k[in_order] - 1, len(layer), 3) + 1)
    layer.record(left[chosen], of_left[chosen])
    layer.record(right[chosen], of_right[chosen])
    layer.split[left[chosen, 0]], layer.split[split[chosen]] = start[chosen], stop[chosen]
    edges[k[chosen]] = split[chosen]
    layer.drop_edges(k[chosen] + 1)


@kernel
def _without_overlap(firsts: np.ndarray, n_nodes: int, span: int) -> np.ndarray:
    """Take runs of `span` nodes in the order given, skipping any that overlaps one taken."""
    taken = np.zeros(n_nodes, np.bool_)
    accepted = np.zeros(len(firsts), np.bool_)
    for i, first in enumerate(firsts):
        if not (taken[first] or taken[first + span - 1]):
            taken[first : first + span] = True
            accepted[i] = True
    return firsts[accepted]


def connected(tree: Tree, significant: np.ndarray) -> np.ndarray:
    """Connected thresholding: the splits of significant nodes and of all their ancestors."""
    up_to = np.concatenate([[0], np.cumsum(significant)])
    u, v, w = tree.triples.T
    return v[up_to[w - 1] > up_to[u]]
