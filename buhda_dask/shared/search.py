"""Candidates under one fit of the noise: the paper's tree, then pruning and locating by norms."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._tuning import ALIGNED, CLEAR, LENIENCE, TRIM, WINDOW_RATIO
from ..model.norms import Noise
from ..stats.contrast import Reductions
from ..stats.pruning import best_splits, eliminate, is_among, packed, prune
from ..stats.ranks import NORM_COLUMNS
from ..stats.settings import Settings
from ..stats.tree import Tree, build_tree, connected
from ..stats.triples import nearby, neighbours
from .changes import START, clear_of, jumps_at, middles
from .locate import Located, locate

_FEW_EDGES = 16  # beyond which measuring what may be asked next costs more than another pass
_REMEMBERED = 4  # sets of edges: each step of the search starts where the last one ended


def windows(triples: np.ndarray, shortest: int) -> np.ndarray:
    """(window, triple, 3): each triple whole, and cut to 1, 4, 16… times `shortest` a side.

    Slow noise swamps a long window, and leaves a short one clear.
    """
    v = triples[:, 1:2]
    reach = _reaches(int(np.abs(triples - v).max(initial=1)), shortest)
    return np.minimum(np.maximum(triples, v - reach), v + reach)


@lru_cache(maxsize=1024)
def _reaches(longest: int, shortest: int) -> np.ndarray:
    sides = [side for k in range(12) if 2 * (side := shortest * WINDOW_RATIO**k) <= longest]
    return np.array([longest, *sides])[:, None, None]


class Timeline(NamedTuple):
    """Of the dates that hold data. Edges count these."""

    fixed: np.ndarray  # the edges at the ends, and at the joins of runs
    clock: np.ndarray  # prefix sums of the dates' times
    design: np.ndarray  # (date, column): what has been fitted out of each series


class Search:
    """The norms see every change as a jump at its middle. Those `pinned` have been placed by their
    own series, as ramps are, and do not move.
    """

    def __init__(
        self, panel: Reductions, noise: Noise, settings: Settings, timeline: Timeline
    ) -> None:
        self.panel = panel
        self.noise = noise
        self.settings = settings
        self.timeline = timeline
        self.fixed = fixed = timeline.fixed
        self.critical = -math.log10(settings.alpha)  # the strength that a change needs
        self.columns = NORM_COLUMNS[settings.shape.norm]
        self.pinned = jumps_at(fixed[:0])
        self.positions: dict[tuple[int, ...], list[int]] = {}  # by window
        self._scored: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}  # by edges
        self._lenient = self.critical - LENIENCE

    def norm_scores(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Each norm's strength. With given thresholds, a score that is critical where they are."""
        if self.settings.thresholds is not None:
            ratio = self.noise.standardise(triples, norms)[:, :2] / self.settings.thresholds
            return self.critical + 10 * (ratio - 1)
        one_norm = math.log10(2) * (self.settings.shape.norm != "both")
        return self.noise.strengths(triples, norms) + one_norm

    def _triple_scores(self, triples: np.ndarray) -> np.ndarray:
        return self.norm_scores(triples, self.panel.norms(triples))[:, self.columns].max(axis=1)

    def window_scores(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The windows about each inner edge, and their scores as (window, edge, norm)."""
        if (key := edges.tobytes()) not in self._scored:
            if len(self._scored) == _REMEMBERED:
                del self._scored[next(iter(self._scored))]
            self._scored[key] = self._window_scores(edges)
        return self._scored[key]

    def _window_scores(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shortest = min(2, self.settings.min_size) * self.noise.contrast.parts
        tried = windows(neighbours(edges), shortest)
        if self.settings.thresholds is not None:  # which are meant for the result's own norms
            tried = tried[:1]

        def likely() -> np.ndarray:
            return windows(nearby(edges), shortest).reshape(-1, 3)

        flat = tried.reshape(-1, 3)
        norms = self.panel.norms(flat, likely if len(edges) <= _FEW_EDGES else None)
        scores = self.norm_scores(flat, norms).reshape(len(tried), -1, 2)
        scores[1:] -= math.log10(WINDOW_RATIO)  # or chance would often prefer a short window
        return tried, scores

    def scores(self, edges: np.ndarray) -> np.ndarray:
        """Of each inner edge, in its best window and norm."""
        return self.window_scores(edges)[1][..., self.columns].max(axis=(0, 2))

    def sizes(self, edges: np.ndarray) -> np.ndarray:
        """Of each inner edge: the mean over the series of its squared CUSUM, in noise variances."""
        triples = neighbours(edges)
        l2 = self.noise.standardise(triples, self.panel.norms(triples))[:, 0]
        return l2**2 / self.noise.n_series

    def are_large(self, edges: np.ndarray) -> np.ndarray:
        """Enough to fit a design beside. Under slow noise, a mean for each faint change would
        unsettle the fit."""
        return self.sizes(edges) >= min(self.noise.long_run_ratio, TRIM) ** 2

    def known_dates(self, edges: np.ndarray) -> np.ndarray:
        """The inner edges that are clear, if the series are so few that any two directions are
        likely to be aligned. Each of those changes then shows in the others' views.

        A lone series has none, as it would only vouch for itself.
        """
        noise = self.noise
        if noise.n_series == noise.contrast.parts or noise.effective_series * ALIGNED**2 > 1:
            return edges[:0]
        return np.asarray(edges[1:-1][self.scores(edges) >= self.critical + CLEAR])

    def clearest_windows(self, tried: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """For each edge the shortest window in which it is clear, or else its best."""
        scores = scores[..., self.columns].max(axis=2).astype(np.float32)  # equal stays equal
        is_clear = scores[1:] >= self.critical + CLEAR
        shortest = np.argmax([~is_clear.any(axis=0), *is_clear], axis=0)
        chosen = np.where(is_clear.any(axis=0), shortest, scores.argmax(axis=0))
        return np.asarray(tried[chosen, np.arange(len(chosen))])

    def changes_at(self, edges: np.ndarray) -> np.ndarray:
        """A change for each edge that is not fixed: a pinned one, or else a jump."""
        changes = jumps_at(edges[~is_among(edges, self.fixed)])
        pinned = self.pinned[is_among(middles(self.pinned), edges)]
        changes[changes[:, START].searchsorted(middles(pinned))] = pinned
        return changes

    def locate(self, edges: np.ndarray, moves: np.ndarray) -> Located:
        """The best position and its interval, for the inner edges that `moves` marks."""
        triples = neighbours(edges)
        located = np.tile(triples[:, 1], (3, 1))
        if moves.any():
            # Drift pulls a change aside in a long window. It gets `min_size` more to move in.
            window = self.clearest_windows(*self.window_scores(edges))
            window += np.array([-1, 0, 1]) * self.settings.min_size
            window = np.minimum(np.maximum(window, triples[:, :1]), triples[:, 2:])
            located[:, moves] = self._in_windows(window[moves])
        return Located(*located)

    def _in_windows(self, windows: np.ndarray) -> np.ndarray:
        """A change that has been located in a window stays there."""
        keys = list(map(tuple, windows.tolist()))
        if new := [key for key in keys if key not in self.positions]:
            self.panel.announce("refining")
            found = locate(self.panel, self.noise, np.array(new), self.settings.min_size)
            for (u, v, w), row in zip(new, np.transpose(found).tolist(), strict=True):
                self.positions[u, v, w] = self.positions[u, row[0], w] = row
        return np.transpose([self.positions[key] for key in keys])

    def best_positions(self, edges: np.ndarray) -> np.ndarray:
        """Of the inner edges. None moves into a ramp, nor from being clear to being in doubt."""
        inner = edges[1:-1]
        pinned = self.pinned[is_among(middles(self.pinned), edges)]
        moved = self.locate(
            edges, ~is_among(inner, np.union1d(self.fixed, middles(pinned)))
        ).position
        moved = np.where(clear_of(jumps_at(moved), pinned, self.settings.min_size), moved, inner)
        if np.array_equal(moved, inner):
            return moved
        after = np.union1d(self.fixed, moved)
        is_lost = self.scores(after)[after.searchsorted(moved) - 1] < self.critical
        return np.where(is_lost & (self.scores(edges) >= self.critical + CLEAR), inner, moved)

    def relocated(self, edges: np.ndarray) -> np.ndarray:
        return np.union1d(self.fixed, self.best_positions(edges))

    def pruned(self, edges: np.ndarray, least: float) -> np.ndarray:
        self.panel.announce("pruning")
        return prune(edges, self.scores, least, self.settings.min_size, self.fixed)

    def tree(self) -> Tree:
        def measure(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
            return self.noise.standardise(triples, self.panel.norms(triples, likely))

        self.panel.announce("tree")
        return build_tree(
            measure, self.noise.n_dates, int(self.noise.n_series), self.settings.shape
        )

    def candidates(self, tree: Tree, sharp: np.ndarray) -> np.ndarray:
        """The tree's large merges and the `sharp` dates: too many, rather than too few."""
        scores = self.norm_scores(tree.triples, np.ascontiguousarray(tree.statistics[:, 2:]))
        merges = connected(tree, scores[:, self.columns].max(axis=1) >= self._lenient)
        return self.plausible(np.unique(np.concatenate([self.fixed, merges, sharp])))

    def plausible(self, edges: np.ndarray) -> np.ndarray:
        """Those that are near significance, at their best positions, and the best splits."""
        located = self.relocated(self.pruned(edges, self._lenient))
        return self.with_splits(self.pruned(located, self._lenient))

    def with_splits(self, edges: np.ndarray) -> np.ndarray:
        """And each segment's best split, if large: a node of the tree can straddle a change."""
        splits, scores = best_splits(edges, self._triple_scores, self.settings.min_size)
        is_free = clear_of(jumps_at(splits), self.pinned, self.settings.min_size)
        if not len(splits := splits[is_free & (scores >= self._lenient)]):
            return edges
        return self.pruned(self.relocated(np.union1d(edges, splits)), self._lenient)

    def extended(self, edges: np.ndarray, proposals: np.ndarray, number: int) -> np.ndarray:
        """With the best further jumps, significant or not, up to `number` changes in all."""
        min_size, kept = self.settings.min_size, edges
        changes, room = self.changes_at(edges), number - (len(edges) - len(self.fixed))

        def joined(edges: np.ndarray, more: np.ndarray) -> np.ndarray:
            more = np.union1d(edges, more[clear_of(jumps_at(more), changes, min_size)])
            return prune(more, self.scores, -np.inf, min_size, kept)

        edges = joined(edges, proposals)
        while len(edges) - len(kept) < 2 * room:  # from too many, the weakest go
            splits, _ = best_splits(edges, self._triple_scores, min_size)
            more = joined(kept, self.relocated(np.union1d(edges, splits)))
            if len(more) <= len(edges):
                break
            edges = more
        edges = eliminate(edges, self.scores, room, kept)
        moved = joined(kept, self.best_positions(edges)[~is_among(edges[1:-1], kept)])
        return packed(moved if len(moved) == len(edges) else edges, number, min_size, self.fixed)

    def equivalent_thresholds(self, triple: np.ndarray) -> tuple[float, float]:
        """The standardised L2 and L∞ at which one triple would just be strong enough."""
        triples, n_series = np.tile(triple, (32, 1)), self.noise.n_series
        variance = self.noise.null(triples[:1])[0, 0]
        low, high = np.zeros(2), np.full(2, 20.0)  # logs of the mean and the largest square
        for _ in range(3):
            grid = np.linspace(low, high, len(triples))
            norms = np.full((len(triples), 3), n_series)
            norms[:, :2] = variance * np.exp(grid) * [n_series, 1]
            short = (self.norm_scores(triples, norms) < self.critical).sum(axis=0)
            first = np.clip(short, 1, len(grid) - 1)
            low, high = grid[first - 1, [0, 1]], grid[first, [0, 1]]
        return math.sqrt(n_series * math.exp(high[0])), math.exp(high[1] / 2)
