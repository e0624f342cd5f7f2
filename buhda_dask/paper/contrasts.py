"""Reductions of a block's squared CUSUMs over its series, for any triples (u, v, w)."""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from ..kernels.lanes import LANES, count, double, largest, load, prefetch, store, total, where
from ..kernels.memory import empty
from ..kernels.tiles import greater
from .counts import before
from .sums import Sums

WIDTH = 4096  # series at a time, so that triples find their neighbours' rows in the cache


@helper
def _side(block: Sums, start: int, stop: int, j: int) -> tuple[Any, Any]:
    """Return the sums and the counts of a segment, from series `j` on."""
    room = len(block.weights) - j
    sums = load(block.sums, (stop, j), room) - load(block.sums, (start, j), room)
    if len(block.counts) == 0:
        return sums, double(stop - start)
    return sums, double(before(block.counts, stop, j) - before(block.counts, start, j))


@helper
def _squares_at(block: Sums, triples: np.ndarray, i: int, j: int) -> tuple[Any, Any]:
    """Return the squared CUSUMs at triple `i` from series `j` on, and which of them exist."""
    for k in range(3):
        prefetch(block.sums, (triples[min(i + 1, len(triples) - 1), k], j))
    left, a = _side(block, triples[i, 0], triples[i, 1], j)
    right, b = _side(block, triples[i, 1], triples[i, 2], j)
    exists = a * b * load(block.weights, j, len(block.weights) - j) > 0
    gap = a * right - b * left
    return where(exists, gap * gap / (a * b * (a + b)), 0), exists


@kernel
def norms(block: Sums, triples: np.ndarray) -> np.ndarray:
    """A row a triple: the sum of squared CUSUMs, the largest, and how many there are."""
    out = np.zeros((len(triples), 3))
    width = len(block.weights)
    for start in range(0, width, WIDTH):
        for i in range(len(triples)):
            whole = double(0)
            top = double(0)
            present = 0
            for j in range(start, min(start + WIDTH, width), LANES):
                square, exists = _squares_at(block, triples, i, j)
                whole = whole + square
                top = greater(square, top)
                present += count(exists)
            out[i, 0] += total(whole)
            out[i, 1] = max(out[i, 1], largest(top))
            out[i, 2] += present
    return out


def squares(block: Sums, triples: np.ndarray) -> np.ndarray:
    """Return the (triple, series) squared CUSUMs, in float32. They are 0 where there is none."""
    return _squares(block, triples, empty((len(triples), len(block.weights)), np.float32))


@kernel
def _squares(block: Sums, triples: np.ndarray, out: np.ndarray) -> np.ndarray:
    width = len(block.weights)
    for i in range(len(triples)):
        for j in range(0, width, LANES):
            store(out, (i, j), width - j, _squares_at(block, triples, i, j)[0])
    return out


def exceedances(block: Sums, triples: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How many squared CUSUMs exceed each of a triple's ascending `levels`."""
    out = np.zeros(levels.shape)
    for i, row in enumerate(levels):
        own = squares(block, triples[i : i + 1])[0]
        large = np.sort(own[own >= np.float32(row[0])])
        out[i] = len(large) - np.searchsorted(large, row, side="right")
    return out
