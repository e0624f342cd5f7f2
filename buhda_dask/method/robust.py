"""The robust method's search: the paper's tree, then pruning and refinement under a noise model."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from .locate import Located, locate
from .noise import Noise
from .panel import Panel, neighbours, triples_of, with_ends
from .pruning import prune
from .ranks import NORM_COLUMNS
from .tree import Shape, Tree, build_tree, connected

# A candidate that is misplaced, or hemmed in by false ones, looks weaker than it is. Until it has
# been refined it may be this many powers of ten short of significance.
_LENIENCE = 1.5
_SWEEPS = 4
_SPLITS_A_SEGMENT = 7
_ECHO_MARGIN = 2.0

_CLOSE_UP = 2  # steps on each side
_SWAMPED = 1.3  # a long window's variance over a close-up's
_MANY = 20  # effective series that make a close-up's tail trustworthy
_CLOSE_UP_ALLOWANCE = 4  # strengths allow for 4n tests, and the sliding close-up makes n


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
        triples, n_series = np.tile(triple, (32, 1)), noise.n_series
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
    return build_tree(measure, len(noise.dates.size) - 1, int(noise.n_series), shape)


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
        swamped = self._noise.null(triples)[:, 0] > _SWAMPED * self._noise.null(short)[:, 0]
        return swamped, short[swamped]

    @functools.cached_property
    def _scan(self) -> tuple[np.ndarray, float]:
        """The changes that a sliding close-up shows, and the strength that their number lends.

        They are chosen by Benjamini and Hochberg's rule: as strict as one test where there is no
        change, and keener where there are many.
        """
        n_steps = len(self._noise.dates.size) - 1
        v = np.arange(self._rules.min_size, n_steps - self._rules.min_size + 1)
        swamped, short = self._close_up(triples_of(0 * v, v, 0 * v + n_steps))
        if 2 * swamped.sum() <= len(v):
            return v[:0], 0.0
        scores = np.full(len(v), -np.inf, np.float32)  # float32: equal stays equal
        scores[swamped] = self._best_norm(short, self._panel.norms(short))
        peaks = scores == maximum_filter1d(scores, 2 * max(_CLOSE_UP, self._rules.min_size) - 1)
        lent = 0.0
        if self._rules.thresholds is None and self._noise.effective_series(_CLOSE_UP) >= _MANY:
            ranked = -np.sort(-scores[peaks])
            loans = np.log10(_CLOSE_UP_ALLOWANCE * np.arange(1, len(ranked) + 1))
            lent = float(loans[ranked + loans >= self._rules.least].max(initial=0.0))
        return v[peaks & (scores + lent >= self._rules.least)], lent

    @property
    def _sharp(self) -> np.ndarray:
        return self._scan[0]

    def locate(self, edges: np.ndarray) -> Located:
        """The best position of each change, and its interval."""
        triples = neighbours(edges)
        sharp = np.isin(triples[:, 1], self._sharp)
        v, reach = triples[sharp, 1], _CLOSE_UP + self._rules.min_size
        triples[sharp] = np.clip(triples[sharp], (v - reach)[:, None], (v + reach)[:, None])
        located = locate(self._panel, self._noise, triples, self._rules.min_size)
        located.position[sharp] = v
        if len(self._sharp):
            nearest = np.searchsorted((self._sharp[1:] + self._sharp[:-1]) / 2, located.position)
            close = np.abs(self._sharp[nearest] - located.position) < self._rules.min_size
            located.position[close] = self._sharp[nearest[close]]
        return located

    def strengths(self, triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        """Each norm's score, in whichever window shows the change better."""
        swamped, short = self._close_up(triples)
        asked = np.concatenate([triples, short])
        both = norm_scores(self._noise, self._rules, asked, self._panel.norms(asked, likely))
        scores = both[: len(triples)]
        scores[swamped] = np.maximum(scores[swamped], both[len(triples) :] + self._scan[1])
        return scores

    def score(self, triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        return self.strengths(triples, likely)[:, NORM_COLUMNS[self._rules.shape.norm]].max(axis=1)

    def evidence(self, triples: np.ndarray) -> np.ndarray:
        """-log10 of each p-value, whether or not thresholds were given."""
        return Search(self._panel, self._noise, replace(self._rules, thresholds=None)).score(
            triples
        )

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
        excess = np.maximum(norms - [self._noise.n_series, 0], 0)
        echo = _ECHO_MARGIN * (share @ excess[missed])
        return bool(share.max() > 0.25 or (excess <= echo).all(axis=1).any())

    def candidates(self, tree: Tree) -> np.ndarray:
        norms = np.ascontiguousarray(tree.statistics[:, 2:])
        candidates = connected(tree, self._best_norm(tree.triples, norms) >= self._lenient)
        edges = self.prune(with_ends(candidates, len(tree.triples) + 1), self._lenient)
        return self.complete(edges)

    def complete(self, edges: np.ndarray) -> np.ndarray:
        """Refine the candidates, and add any that the tree has hidden."""
        edges = self._settle(edges, self._lenient, sweeps=1)
        for _ in range(_SWEEPS):
            missed = np.union1d(self._missed(edges), np.setdiff1d(self._sharp, edges))
            if not len(missed):
                break
            before, edges = edges, self._settle(np.union1d(edges, missed), self._lenient, sweeps=1)
            if len(edges) <= len(before):
                break
        return edges

    def confirm(self, edges: np.ndarray) -> np.ndarray:
        return self._settle(edges, self._rules.least, _SWEEPS)

    def prune(self, edges: np.ndarray, least: float) -> np.ndarray:
        self._panel.announce("pruning")
        return prune(edges, self.score, least, self._rules.min_size)

    def _settle(self, edges: np.ndarray, least: float, sweeps: int) -> np.ndarray:
        """Move each change to its best place and prune, until nothing moves."""
        for _ in range(sweeps):
            if len(edges) == 2:
                break
            self._panel.announce("refining")
            moved = self.locate(edges)
            before = edges
            edges = self.prune(with_ends(np.unique(moved.position), edges[-1]), least)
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
