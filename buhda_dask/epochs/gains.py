"""What a split gains, as a share of each series' variation, summed over the series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import CLIP
from ..kernels import contrasts, scales, spikes, tiles
from ..kernels.cleaning import Recipe, clean
from ..kernels.lanes import LANES, double, load, store, where
from ..kernels.prepare import prepare
from ..kernels.raw import Raw
from ..kernels.summaries import Summaries, count_between, sum_between, summarise
from ..stats.contrast import Question

Gains = Callable[[np.ndarray], np.ndarray]
"""For each triple, the share of the panel's variation that is explained by splitting it."""


def _of_block(block: Summaries, weights: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """The gains, and last the number of series."""
    inverse = _inverse_variation(block, weights)
    placed = triples * np.array([1, 1, 1, 0])
    return np.append(contrasts.norms(block, inverse, placed)[:, 0], np.count_nonzero(inverse))


GAINS = Question("gains", _of_block, lambda parts: np.sum(parts, axis=0))


@kernel
def _inverse_variation(block: Summaries, weights: np.ndarray) -> np.ndarray:
    """Of each series' sum of squares about its mean; 0 where its weight is."""
    n, width = block.sums.shape[0] - 1, weights.shape[1]
    out, squares = np.empty((1, width), np.float32), np.zeros(width)
    for t in range(n):
        for j in range(0, width, LANES):
            value = double(sum_between(block.sums, t, t + 1, j))
            store(squares, j, width - j, load(squares, j, width - j) + value * value)
    for j in range(0, width, LANES):
        whole = double(sum_between(block.sums, 0, n, j))
        about = load(squares, j, width - j) - whole * whole / double(count_between(block, 0, n, j))
        is_used = (double(load(weights, (0, j), width - j)) > 0) & (about > 1e-30)
        store(out, (0, j), width - j, where(is_used, 1 / about, 0))
    return out


def shares_of(answer: np.ndarray) -> np.ndarray:
    return np.asarray(answer[:-1] / max(answer[-1], 1))


class Sampled(NamedTuple):
    """Series that the driver holds, without their design and their far spikes."""

    values: np.ndarray  # (date, series), NaN in gaps
    clock: np.ndarray | None

    def gains(self) -> Gains:
        weights = np.ones((1, self.values.shape[1]), np.float32)
        prepared = prepare(Raw(self.values, None, weights[0]), Recipe(False, 1, clock=self.clock))
        block = summarise(prepared, self.clock)
        return lambda triples: shares_of(
            _of_block(block, weights, np.pad(triples, ((0, 0), (0, 1))))
        )


def sampled(raw: Raw, recipe: Recipe, dates: np.ndarray) -> Sampled:
    """Only spikes beyond any Gaussian noise or walk are clipped, so least squares stays exact."""
    parts = []
    for tile in tiles.tiles_of(raw.values):
        if recipe.design is not None:
            clean(tile, raw, recipe)
        scale = scales.trimmed_scale(tile)
        clipped, _ = spikes.despike(tile, scale, recipe.reach, 4 * CLIP)
        values, kept = (tiles.by_series(x, len(scale)) for x in (tile.values, clipped))
        values = values / np.where(scale > 0, scale, 1)
        parts.append(np.where(abs(kept - values) > 1e-3 * (1 + abs(values)), kept, values)[dates])
    clock = None if recipe.clock is None else recipe.clock[dates]
    return Sampled(np.hstack(parts), clock)
