"""The panel seen along the direction of a change: one series, summed over the blocks (13)."""

import numpy as np

from .._jit import kernel
from .contrasts import WIDTH, weighted_contrasts
from .lanes import LANES, count, double, get, prefetch, put, sqrt, total, where
from .summaries import Summaries, count_between, midway, residual_between, sum_between


@kernel
def projections(
    block: Summaries,
    weights: np.ndarray,
    triples: np.ndarray,
    parts: np.ndarray,
    floors: np.ndarray,
    grids: np.ndarray,
) -> np.ndarray:
    """Each triple takes the series whose contrast number `parts` has a square above its floor.

    Its row of `grids` holds the edges of stretches of time. The answer is (triple, 2, edge): for
    the stretch that ends at each edge, the weighted sum of the values and what a change of size 1
    would add to it. Edge 0 has instead the number of series taken and the sum of their shrunken
    squares.
    """
    out, width = np.zeros((len(triples), 2, grids.shape[1])), weights.shape[1]
    held, taken = (
        np.empty((WIDTH // LANES, 4, LANES), block.sums.dtype),
        np.empty(WIDTH // LANES, np.int64),
    )
    gaps = len(block.counts) > 0
    for start in range(0, width, WIDTH):
        for i in range(len(triples)):
            n_taken, squares, gain = 0, double(0), double(0)
            for j in range(start, min(start + WIDTH, width), LANES):
                weight, contrasts = weighted_contrasts(block, weights, triples, i, j)
                estimate, precision = contrasts[parts[i]]
                square = estimate * (precision * weight) * estimate
                is_taken = square > floors[i]
                if count(is_taken):
                    kept = where(is_taken, 1 - sqrt(floors[i] / square), 0)  # a soft threshold
                    loading = kept * estimate * weight
                    put(held, (n_taken, 0), loading)
                    put(held, (n_taken, 1), loading * estimate)
                    if gaps:
                        level, slope = midway(block, triples[i, 0], triples[i, 1], triples[i, 2], j)
                        put(held, (n_taken, 2), where(is_taken, level, 0))
                        put(held, (n_taken, 3), where(is_taken, slope, 0))
                    out[i, 0, 0] += count(is_taken)
                    squares += double(kept * square)
                    gain += double(loading * estimate)
                    taken[n_taken], n_taken = j, n_taken + 1
            out[i, 1, 0] += total(squares)
            for edge in range(1, grids.shape[1] if n_taken else 0):
                first, stop, whole, seen = grids[i, edge - 1], grids[i, edge], double(0), double(0)
                if first == stop:
                    continue
                following = grids[i, min(edge + 1, grids.shape[1] - 1)]
                for k in range(n_taken):
                    prefetch(block.sums, (following, taken[k]))
                    if gaps:
                        size = count_between(block, first, stop, taken[k])
                        level, slope = get(held, (k, 2)), get(held, (k, 3))
                        values = residual_between(block, first, stop, taken[k], size, level, slope)
                        seen += double(get(held, (k, 1)) * size)
                    else:
                        values = sum_between(block.sums, first, stop, taken[k])
                    whole += double(get(held, (k, 0)) * values)
                out[i, 0, edge] += total(whole)
                out[i, 1, edge] += total(seen) if gaps else total(gain) * (stop - first)
    return out
