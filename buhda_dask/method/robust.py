"""The robust method's search: the paper's tree, then pruning and refinement under a noise model."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .locate import locate
from .noise import Noise
from .panel import Panel, neighbours, triples_of, with_ends
from .pruning import prune
from .ranks import NORM_COLUMNS
from .tree import Shape, Tree, build_tree, connected

# A candidate that is misplaced, or hemmed in by false ones, looks weaker than it is. Until it has
# been refined it may be this many powers of ten short of significance.
import os
_LENIENCE = float(os.environ.get('LEN',1.5))
RATIO=float(os.environ.get('RATIO',2))
_CLOSE_UP = 4
_SWEEPS = 4
_ECHO_MARGIN = 2.0
_SPLITS_A_SEGMENT = 7


@dataclass(frozen=True)
class Rules:
    shape: Shape
    alpha: float
    min_size: int
    thresholds: tuple[float, float] | None

    @property
    def least(self) -> float:
        """The strength that a change needs."""
        return -math.log10(self.alpha)

    def equivalent_thresholds(self, noise: Noise, triple: np.ndarray) -> tuple[float, float]:
        """The standardised L2 and L∞ at which one triple would just be strong enough."""
        triples, n_series = np.tile(triple, (32, 1)), noise.across.n_series
        variance = noise.null(triples[:1])[0, 0]
        low, high = np.zeros(2), np.full(2, 20.0)  # logs of the mean and the largest square
        for _ in range(3):
            grid = np.linspace(low, high, len(triples))
            norms = np.full((len(triples), 3), n_series)
            norms[:, :2] = variance * np.exp(grid) * [n_series, 1]
            short = (norm_scores(noise, self, triples, norms) < self.least).sum(axis=0)
            first = np.clip(short, 1, len(grid) - 1)
            low, high = grid[first - 1, [0, 1]], grid[first, [0, 1]]
        return math.sqrt(n_series * math.exp(high[0])), math.exp(high[1] / 2)


def norm_scores(noise: Noise, rules: Rules, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Each norm's strength. With given thresholds, a score that reaches `least` where they do."""
    if rules.thresholds is not None:
        ratio = noise.standardise(triples, norms)[:, :2] / rules.thresholds
        return rules.least + 10 * (ratio - 1)
    one_norm = math.log10(2) * (rules.shape.norm != "both")
    return noise.strengths(triples, norms) + one_norm


def grow_tree(panel: Panel, noise: Noise, shape: Shape) -> Tree:
    def measure(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
        return noise.standardise(triples, panel.norms(triples, likely))

    panel.announce("tree")
    return build_tree(measure, len(noise.dates.size) - 1, int(noise.across.n_series), shape)


class Search:
    def __init__(self, panel: Panel, noise: Noise, rules: Rules) -> None:
        self._panel, self._noise, self._rules = panel, noise, rules
        self._lenient = rules.least - _LENIENCE

    def _best_norm(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        scores = norm_scores(self._noise, self._rules, triples, norms)
        return scores[:, NORM_COLUMNS[self._rules.shape.norm]].max(axis=1)

    def _close_up(self, triples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Short windows about the triples whose long ones are swamped by wandering noise."""
        u, v, w = triples.T
        short = triples_of(np.maximum(u, v - _CLOSE_UP), v, np.minimum(w, v + _CLOSE_UP))
        swamped = self._noise.null(triples)[:, 0] > RATIO * self._noise.null(short)[:, 0]
        return swamped, short[swamped]

    def strengths(self, triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        """Each norm's score, in whichever window shows the change better."""
        swamped, short = self._close_up(triples)
        asked = np.concatenate([triples, short])
        both = norm_scores(self._noise, self._rules, asked, self._panel.norms(asked, likely))
        scores = both[: len(triples)]
        scores[swamped] = np.maximum(scores[swamped], both[len(triples) :])
        return scores

    def score(self, triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        return self.strengths(triples, likely)[:, NORM_COLUMNS[self._rules.shape.norm]].max(axis=1)

    def evidence(self, triples: np.ndarray) -> np.ndarray:
        """-log10 of each p-value, whether or not thresholds were given."""
        return Search(self._panel, self._noise, replace(self._rules, thresholds=None)).score(triples)

    def may_echo(self, edges: np.ndarray, fitted: np.ndarray) -> bool:
        """Whether a change that was not `fitted` beside the design can have distorted the rest."""
        triples, leverage = neighbours(edges), self._noise.leverage
        missed = ~np.isin(triples[:, 1], fitted)
        if leverage is None or not missed.any():
            return False
        # The design takes a share of such a step, and gives it back as a false signal elsewhere.
        around = with_ends(fitted, edges[-1])
        following = np.searchsorted(around, triples[missed, 1])
        spans = triples_of(around[following - 1], triples[missed, 1], around[following])
        share = np.abs(1 - leverage(spans))
        norms = self._noise.standardise(triples, self._panel.norms(triples))[:, :2] ** 2
        excess = np.maximum(norms - [self._noise.across.n_series, 0], 0)
        echo = _ECHO_MARGIN * (share @ excess[missed])
        return bool(share.max() > 0.25 or (excess <= echo).all(axis=1).any())

    def candidates(self, tree: Tree) -> np.ndarray:
        norms = np.ascontiguousarray(tree.statistics[:, 2:])
        candidates = connected(tree, self._best_norm(tree.triples, norms) >= self._lenient)
        edges = self._prune(with_ends(candidates, len(tree.triples) + 1), self._lenient)
        return self.complete(edges)

    def complete(self, edges: np.ndarray) -> np.ndarray:
        """Refine the candidates, and add any that the tree has hidden."""
        edges = self._settle(edges, self._lenient, sweeps=1)
        for _ in range(_SWEEPS):
            missed = self._missed(edges)
            if not len(missed):
                break
            before, edges = edges, self._settle(np.union1d(edges, missed), self._lenient, sweeps=1)
            if len(edges) <= len(before):
                break
        return edges

    def confirm(self, edges: np.ndarray) -> np.ndarray:
        return self._settle(edges, self._rules.least, _SWEEPS)

    def _prune(self, edges: np.ndarray, least: float) -> np.ndarray:
        self._panel.announce("pruning")
        return prune(edges, self.score, least, self._rules.min_size)

    def _settle(self, edges: np.ndarray, least: float, sweeps: int) -> np.ndarray:
        """Move each change to its best place and prune, until nothing moves."""
        for _ in range(sweeps):
            if len(edges) == 2:
                break
            self._panel.announce("refining")
            moved = locate(self._panel, self._noise, neighbours(edges), self._rules.min_size)
            before = edges
            edges = self._prune(with_ends(np.unique(moved.position), edges[-1]), least)
            if np.array_equal(edges, before):
                break
        return edges

    def _missed(self, edges: np.ndarray) -> np.ndarray:
        """The best split of each segment, where it is promising: a node can straddle a change."""
        size = self._rules.min_size
        roomy = np.flatnonzero(np.diff(edges) >= 2 * size)
        if not len(roomy):
            return roomy
        u, w = edges[roomy], edges[roomy + 1]
        # Denser toward the ends, where the CUSUM falls off fastest.
        part = (1 - np.cos(np.linspace(0, np.pi, _SPLITS_A_SEGMENT + 2)[1:-1])) / 2
        splits = (u + size)[:, None] + (part * (w - u - 2 * size)[:, None] + 0.501).astype(np.int64)
        triples = triples_of(u.repeat(len(part)), splits.ravel(), w.repeat(len(part)))
        scores = self._best_norm(triples, self._panel.norms(triples)).reshape(splits.shape)
        best = splits[np.arange(len(u)), scores.astype(np.float32).argmax(axis=1)]
        return best[scores.max(axis=1) >= self._lenient]
