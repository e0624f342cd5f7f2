"""The default method's search: the paper's tree, then pruning and locating under a noise model."""

import math
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ..._tuning import CLEAR, LENIENCE, WINDOW_RATIO
from ..contrast import Reductions
from ..pruning import best_splits, eliminate, is_among, packed, prune
from ..ranks import NORM_COLUMNS
from ..settings import Settings
from ..tree import Tree, build_tree, connected
from ..triples import nearby, neighbours
from .locate import Located, locate
from .noise import Noise
from .sharpness import sharpness

_FEW_EDGES = 16  # beyond which measuring what may be asked next costs more than another pass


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


def _nearby_windows(edges: np.ndarray, shortest: int) -> np.ndarray:
    return windows(nearby(edges), shortest).reshape(-1, 3)


def _step_up(strengths: np.ndarray, critical: float) -> float:
    """Benjamini and Hochberg's adjustment, as -log10. It is 0 where nothing changes."""
    adjustments = np.log10(np.arange(1, len(strengths) + 1))
    return float(adjustments[-np.sort(-strengths) + adjustments >= critical].max(initial=0.0))


class Search:
    """Edges count the dates that hold data. `fixed` ones are the ends, and the joins of runs."""

    def __init__(
        self,
        panel: Reductions,
        noise: Noise,
        settings: Settings,
        fixed: np.ndarray,
        clock: np.ndarray,
    ) -> None:
        self.panel, self.noise, self.settings = panel, noise, settings
        self.fixed, self._clock = fixed, clock
        self.critical = -math.log10(settings.alpha)  # the strength that a change needs
        self._lenient = self.critical - LENIENCE
        self._columns = NORM_COLUMNS[settings.shape.norm]
        self.switches = fixed[:0]  # edges that are known to be sharp
        self._sharpness: dict[tuple[int, ...], float] = {}
        self.positions: dict[tuple[int, ...], list[int]] = {}

    def norm_scores(self, triples: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Each norm's strength. With given thresholds, a score that is critical where they are."""
        if self.settings.thresholds is not None:
            ratio = self.noise.standardise(triples, norms)[:, :2] / self.settings.thresholds
            return self.critical + 10 * (ratio - 1)
        one_norm = math.log10(2) * (self.settings.shape.norm != "both")
        return self.noise.strengths(triples, norms) + one_norm

    def triple_scores(self, triples: np.ndarray) -> np.ndarray:
        return self.norm_scores(triples, self.panel.norms(triples))[:, self._columns].max(axis=1)

    def _window_scores(
        self, triples: np.ndarray, edges: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The windows about each triple, and their scores as (window, triple, norm)."""
        shortest = min(2, self.settings.min_size) * self.noise.contrast.parts
        tried = windows(triples, shortest)
        if self.settings.thresholds is not None:  # which are meant for the result's own norms
            tried = tried[:1]
        flat = tried.reshape(-1, 3)
        likely = None
        if edges is not None and len(edges) <= _FEW_EDGES:
            likely = partial(_nearby_windows, edges, shortest)
        scores = self.norm_scores(flat, self.panel.norms(flat, likely)).reshape(len(tried), -1, 2)
        scores[1:] -= math.log10(WINDOW_RATIO)  # or chance would often prefer a short window
        return tried, scores

    def rough_scores(self, edges: np.ndarray) -> np.ndarray:
        """By the norms alone."""
        return self._window_scores(neighbours(edges), edges)[1][..., self._columns].max(axis=(0, 2))

    def strengths(self, edges: np.ndarray, floor: float | None = None) -> np.ndarray:
        """(inner edge, norm): the norm's strength, or that of the sharpness test if it fails.

        That test is spared where the norm is below `floor`, by default the critical strength. Each
        norm's best window is tried first, and the others only where neither of those is sharp.
        """
        tried, scores = self._window_scores(neighbours(edges), edges)
        if self.settings.thresholds is not None:
            return scores[0]
        wanted, sharp = np.zeros(scores.shape, bool), np.full(scores.shape, -np.inf)
        wanted[..., self._columns] = scores[..., self._columns] >= (
            self.critical if floor is None else floor
        )
        wanted[:, is_among(edges[1:-1], np.union1d(self.fixed, self.switches))] = False
        best = scores.astype(np.float32).argmax(axis=0)  # float32: equal stays equal
        first = wanted & (np.arange(len(scores))[:, None, None] == best)
        sharp[first] = self._sharp(tried, first, edges)
        either = wanted.any(axis=2, keepdims=True) & (np.arange(2) == 1) | wanted
        second = either & ~first & (sharp.max(axis=(0, 2)) < self.critical)[:, None]
        sharp[second] = self._sharp(tried, second, edges)
        sharp = sharp.max(axis=(0, 2))
        sharp = (sharp + _step_up(sharp, self.critical))[:, None]
        # The sharpness test doubts even a vast change a little, so it cannot rank those that pass.
        scores = np.where(wanted & (sharp < self.critical), np.minimum(scores, sharp), scores)
        return scores.max(axis=0)

    def _sharp(self, tried: np.ndarray, which: np.ndarray, edges: np.ndarray) -> np.ndarray:
        window, edge, norm = np.nonzero(which)
        keys = list(map(tuple, np.column_stack([tried[window, edge], norm]).tolist()))
        if new := list(dict.fromkeys(key for key in keys if key not in self._sharpness)):
            asked = np.array(new)
            found = sharpness(
                self.panel,
                self.noise,
                asked[:, :3].copy(),
                asked[:, 3] == 1,
                edges,
                self._clock,
                self.settings.alpha,
            )
            self._sharpness.update(zip(new, found.tolist(), strict=True))
        return np.array([self._sharpness[key] for key in keys])

    def scores(self, edges: np.ndarray, floor: float | None = None) -> np.ndarray:
        return self.strengths(edges, floor)[:, self._columns].max(axis=1)

    def evidence(self, edges: np.ndarray) -> np.ndarray:
        """-log10 of each p-value, whether or not thresholds were given."""
        if self.settings.thresholds is None:
            return self.scores(edges)
        settings = replace(self.settings, thresholds=None)
        return Search(self.panel, self.noise, settings, self.fixed, self._clock).scores(edges)

    def locate(self, edges: np.ndarray) -> Located:
        """The best position of each change and its interval, in the window that shows it best."""
        triples = neighbours(edges)
        moves = ~is_among(triples[:, 1], self.fixed)
        located = np.tile(triples[:, 1], (3, 1))
        if moves.any():
            triples = triples[moves]
            tried, scores = self._window_scores(triples)
            scores = scores[..., self._columns].max(axis=2).astype(np.float32)
            # Drift pulls a change aside in a long window, so the shortest that is clear serves.
            is_clear = scores[1:] >= self.critical + CLEAR
            best = np.where(
                is_clear.any(axis=0),
                np.argmax([~is_clear.any(axis=0), *is_clear], axis=0),
                scores.argmax(axis=0),
            )
            window = tried[best, np.arange(len(triples))]
            # Wider by the shortest segment, which leaves the change room to move.
            window += np.array([-1, 0, 1]) * self.settings.min_size
            window = np.minimum(np.maximum(window, triples[:, :1]), triples[:, 2:])
            located[:, moves] = self._in_windows(window)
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

    def _located(self, edges: np.ndarray) -> np.ndarray:
        return np.union1d(self.fixed, self.locate(edges).position)

    def _pruned(self, edges: np.ndarray, final: bool) -> np.ndarray:
        self.panel.announce("pruning")
        score, critical = (
            (self.scores, self.critical) if final else (self.rough_scores, self._lenient)
        )
        return prune(edges, score, critical, self.settings.min_size, self.fixed)

    def tree(self) -> Tree:
        def measure(triples: np.ndarray, likely: np.ndarray | None) -> np.ndarray:
            return self.noise.standardise(triples, self.panel.norms(triples, likely))

        self.panel.announce("tree")
        return build_tree(
            measure, self.noise.n_dates, int(self.noise.n_series), self.settings.shape
        )

    def candidates(self, tree: Tree, sharp: np.ndarray) -> np.ndarray:
        """The tree's promising merges and the `sharp` dates: too many, rather than too few."""
        scores = self.norm_scores(tree.triples, np.ascontiguousarray(tree.statistics[:, 2:]))
        merges = connected(tree, scores[:, self._columns].max(axis=1) >= self._lenient)
        return self.promising(np.union1d(merges, sharp))

    def promising(self, edges: np.ndarray) -> np.ndarray:
        edges = self._pruned(np.union1d(self.fixed, edges), final=False)
        return self._completed(self._pruned(self._located(edges), final=False))

    def revised(self, edges: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """Try the `sharp` dates again. A clear change that false ones crowd out is put back."""
        clear = edges[1:-1][self.rough_scores(edges) >= self.critical + CLEAR]
        edges = self.promising(np.union1d(edges, sharp))
        after = edges.searchsorted(clear)
        distance = np.minimum(edges[after] - clear, clear - edges[after - 1])
        return self._pruned(np.union1d(edges, clear[distance >= self.settings.min_size]), False)

    def _completed(self, edges: np.ndarray) -> np.ndarray:
        """With any promising split of a segment, since a node of the tree can straddle a change."""
        splits, scores = best_splits(edges, self.triple_scores, self.settings.min_size)
        if not (scores >= self._lenient).any():
            return edges
        more = np.union1d(edges, splits[scores >= self._lenient])
        return self._pruned(self._located(more), final=False)

    def settled(self, edges: np.ndarray) -> np.ndarray:
        return self._located(self._pruned(self._completed(edges), final=False))

    def confirmed(self, edges: np.ndarray) -> np.ndarray:
        """The faintest go first, so that the rest are located with room about them."""
        halfway = self.critical - LENIENCE / 2
        fewer = prune(edges, self.rough_scores, halfway, self.settings.min_size, self.fixed)
        if len(fewer) < len(edges) and not len(self.switches):
            edges = self._located(fewer)
        kept = self._pruned(edges, final=True)
        gone, inner = np.setdiff1d(edges, kept), kept[1:-1]
        first, last = inner - self.settings.min_size, inner + self.settings.min_size
        hemmed = np.searchsorted(gone, last, "right") > np.searchsorted(gone, first)
        if not hemmed.any() or len(self.switches):
            return kept
        # Two candidates either side of one change hold each other off it, until one has gone.
        moved = np.union1d(self.fixed, np.where(hemmed, self.locate(kept).position, inner))
        return kept if np.array_equal(moved, kept) else self._pruned(moved, final=True)

    def best(self, edges: np.ndarray, sharp: np.ndarray, number: int) -> np.ndarray:
        """The best `number` of changes, significant or not: from too many, the weakest go."""

        def score(edges: np.ndarray) -> np.ndarray:
            return self.scores(edges, -np.inf)

        min_size, fixed = self.settings.min_size, self.fixed
        if len(edges) - len(fixed) < number:
            edges = prune(np.union1d(edges, sharp), self.rough_scores, -np.inf, min_size, fixed)
            while len(edges) - len(fixed) < 2 * number:
                splits, _ = best_splits(edges, self.triple_scores, min_size)
                more = self._located(np.union1d(edges, splits))
                more = prune(more, self.rough_scores, -np.inf, min_size, fixed)
                if len(more) <= len(edges):
                    break
                edges = more
        edges = eliminate(edges, score, number, fixed)
        moved = self._located(edges)
        if len(moved) == len(edges) and np.diff(moved).min() >= min(min_size, np.diff(edges).min()):
            edges = moved
        return packed(edges, number, min_size, fixed)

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
