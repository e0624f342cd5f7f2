"""Reductions of a block's squared CUSUMs over its series.

Each function takes the block's summaries, a table of weights, and triples with a fourth column
that names their row of that table. A weight is the inverse of a series' noise variance, or 0 to
leave it out. Where a series has two contrasts, each counts as a series of its own.
"""

import math
from typing import Any

import numpy as np

from .._jit import helper, kernel
from .lanes import LANES, count, double, largest, like, load, single, sqrt, store, total, where
from .memory import empty
from .summaries import Lines, Summaries, contrasts_at, expect_rows
from .tiles import greater

WIDTH = 4096  # series at a time, so that triples find their neighbours' rows in the cache
SOFT_KNEE = 4 * math.log(2)  # where a parabola that stands in for softplus meets the diagonal


@helper
def weighted_contrasts(
    block: Summaries, weights: np.ndarray, triples: np.ndarray, i: int, j: int
) -> tuple[Any, Any]:
    """At triple `i`, from series `j` on: the weights, and the contrasts."""
    expect_rows(block, triples, i, j)
    weight = like(load(weights, (triples[i, 3], j), weights.shape[1] - j), block.sums)
    return weight, contrasts_at(block, triples[i, 0], triples[i, 1], triples[i, 2], j)


@kernel
def norms(block: Summaries, weights: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """A row a triple: the sum of squared CUSUMs, the largest, and how many there are."""
    out, width = np.zeros((len(triples), 3)), weights.shape[1]
    for start in range(0, width, WIDTH):
        for i in range(len(triples)):
            whole, top, present = double(0), like(0, block.sums), 0
            for j in range(start, min(start + WIDTH, width), LANES):
                weight, contrasts = weighted_contrasts(block, weights, triples, i, j)
                for estimate, precision in contrasts:
                    square = estimate * (precision * weight) * estimate
                    whole, top = whole + double(square), greater(square, top)
                    present += count(precision * weight > 0)
            out[i, 0] += total(whole)
            out[i, 1] = max(out[i, 1], largest(top))
            out[i, 2] += present
    return out


@helper
def _softplus(square: Any, slope: float, offset: float) -> Any:
    y = slope * square + offset
    rise = greater(y + SOFT_KNEE, 0)
    return double(where(square > 0, where(y > SOFT_KNEE, y, 0.25 / SOFT_KNEE * rise * rise), 0))


@kernel
def mixtures(
    block: Summaries,
    weights: np.ndarray,
    triples: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """A row a triple: how many CUSUMs C there are, the sum of C², then those of two mixtures.

    Mixture k sums softplus(slopes[triple, k] C² + offsets[k]), as in equation (19).
    """
    out, width = np.zeros((len(triples), 4)), weights.shape[1]
    for start in range(0, width, WIDTH):
        for i in range(len(triples)):
            whole = first = second = double(0)
            present = 0
            # Both terms are 0 below this, as in most strips of a wide panel.
            least = -0.99 * max(
                (offsets[0] + SOFT_KNEE) / slopes[i, 0], (offsets[1] + SOFT_KNEE) / slopes[i, 1]
            )
            for j in range(start, min(start + WIDTH, width), LANES):
                weight, contrasts = weighted_contrasts(block, weights, triples, i, j)
                for estimate, precision in contrasts:
                    square = estimate * (precision * weight) * estimate
                    whole, present = whole + double(square), present + count(precision * weight > 0)
                    if count(square > least):
                        first += _softplus(single(square), slopes[i, 0], offsets[0])
                        second += _softplus(single(square), slopes[i, 1], offsets[1])
            out[i, 0] += present
            out[i, 1] += total(whole)
            out[i, 2] += total(first)
            out[i, 3] += total(second)
    return out


def cusums(block: Summaries, weights: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """The signed CUSUMs as (triple, contrast, series), in float32. 0 where there is none."""
    shape = (len(triples), 2 if isinstance(block, Lines) else 1, weights.shape[1])
    return _cusums(block, weights, triples, empty(shape, np.float32))


@kernel
def _cusums(
    block: Summaries, weights: np.ndarray, triples: np.ndarray, out: np.ndarray
) -> np.ndarray:
    width = weights.shape[1]
    for i in range(len(triples)):
        for j in range(0, width, LANES):
            weight, contrasts = weighted_contrasts(block, weights, triples, i, j)
            for part, (estimate, precision) in enumerate(contrasts):
                store(out, (i, part, j), width - j, estimate * sqrt(precision * weight))
    return out


def exceedances(
    block: Summaries, weights: np.ndarray, triples: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """How many squared CUSUMs exceed each of a triple's ascending `levels`."""
    out = np.zeros(levels.shape)
    for i, row in enumerate(levels):
        squares = np.square(cusums(block, weights, triples[i : i + 1]).ravel())
        large = np.sort(squares[squares >= np.float32(row[0])])
        out[i] = len(large) - np.searchsorted(large, row, side="right")
    return out
