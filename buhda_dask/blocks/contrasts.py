"""CUSUM contrasts of a block at triples (u, v, w), and their reductions over its series.

Each function takes the block's prefix sums and counts, and one weight a series: the inverse of its
noise variance, or 0 to leave it out.
"""

import numpy as np

from .._jit import helper, kernel, reduction
from .memory import empty

_WIDTH = 2048
_SOFT_KNEE = np.float32(4 * np.log(2))


@helper
def _squares(
    sums: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    triple: np.ndarray,
    start: int,
    out: np.ndarray,
) -> int:
    """Fill `out` with squared CUSUMs. Returns how many series have values on both sides.

    That is -1 for a block without gaps, where they all do.
    """
    u, v, w = triple[0], triple[1], triple[2]
    first, middle, last, weight = sums[u, start:], sums[v, start:], sums[w, start:], weights[start:]
    real = sums.dtype.type
    if len(counts) == 0:
        a, b = real(v - u), real(w - v)
        inverse = real(1) / (a * b * (a + b))
        for j in range(len(out)):
            contrast = b * (middle[j] - first[j]) - a * (last[j] - middle[j])
            out[j] = contrast * weight[j] * inverse * contrast
        return -1
    at_u, at_v, at_w = counts[u, start:], counts[v, start:], counts[w, start:]
    present = np.int32(0)
    for j in range(len(out)):
        a, b = real(np.int32(at_v[j] - at_u[j])), real(np.int32(at_w[j] - at_v[j]))
        size = a * b * (a + b)
        contrast = b * (middle[j] - first[j]) - a * (last[j] - middle[j])
        square = contrast * weight[j] * (real(1) / size) * contrast
        out[j] = square if size > 0 else real(0)
        present = np.int32(present + ((size > 0) & (weight[j] > 0)))
    return int(present)


@reduction
def _sum(squares: np.ndarray) -> float:
    total = 0.0
    for j in range(len(squares)):
        total += squares[j]
    return total


@helper
def _largest(bits: np.ndarray) -> int:
    # Non-negative floats order as their bits do, and an integer maximum vectorises.
    top = bits[0]
    for j in range(len(bits)):
        top = max(top, bits[j])
    return top


@kernel
def _norms(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray, top: np.ndarray
) -> np.ndarray:
    out = np.zeros((len(triples), 3))
    for start in range(0, len(weights), _WIDTH):
        squares = np.empty(min(_WIDTH, len(weights) - start), sums.dtype)
        bits = squares.view(top.dtype)
        used = np.count_nonzero(weights[start : start + _WIDTH])
        for i in range(len(triples)):
            present = _squares(sums, counts, weights, triples[i], start, squares)
            out[i, 0] += _sum(squares)
            top[i] = max(top[i], _largest(bits))
            out[i, 2] += used if present < 0 else present
    return out


def norms(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    """A row a triple: the sum of squared CUSUMs, the largest, and the series that have one."""
    top = np.zeros(len(triples), f"i{sums.itemsize}")
    out = _norms(sums, counts, weights, triples, top)
    out[:, 1] = top.view(sums.dtype)
    return out


@kernel
def mixtures(
    sums: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    triples: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """A row a triple: the series that have a CUSUM C, the sum of C², then one sum a mixture.

    Mixture k sums softplus(slopes[triple, k] C² + offsets[k]), with a parabola for the knee.
    """
    out = np.zeros((len(triples), 2 + len(offsets)))
    zero, knee, curve = np.float32(0), _SOFT_KNEE, np.float32(0.25) / _SOFT_KNEE
    for start in range(0, len(weights), _WIDTH):
        squares = np.empty(min(_WIDTH, len(weights) - start), sums.dtype)
        terms = np.empty(len(squares), np.float32)
        used = np.count_nonzero(weights[start : start + _WIDTH])
        for i in range(len(triples)):
            present = _squares(sums, counts, weights, triples[i], start, squares)
            out[i, 0] += used if present < 0 else present
            out[i, 1] += _sum(squares)
            for k in range(len(offsets)):
                slope, offset = np.float32(slopes[i, k]), np.float32(offsets[k])
                for j in range(len(squares)):
                    y = slope * np.float32(squares[j]) + offset
                    rise = y + knee if y > -knee else zero
                    term = y if y > knee else curve * rise * rise
                    terms[j] = term if squares[j] > 0 else zero
                out[i, 2 + k] += _sum(terms)
    return out


@kernel
def squared_cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    out = np.empty((len(triples), len(weights)), sums.dtype)
    for i in range(len(triples)):
        _squares(sums, counts, weights, triples[i], 0, out[i])
    return out


@kernel
def exceedances(
    sums: np.ndarray,
    counts: np.ndarray,
    weights: np.ndarray,
    triples: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """How many squared CUSUMs exceed each of a triple's ascending `levels`."""
    out = np.zeros(levels.shape)
    squares = np.empty(len(weights), sums.dtype)
    for i in range(len(triples)):
        _squares(sums, counts, weights, triples[i], 0, squares)
        for square in squares:
            if square > levels[i, 0]:
                out[i, np.searchsorted(levels[i], np.float64(square)) - 1] += 1
        out[i] = np.cumsum(out[i, ::-1])[::-1]
    return out


def cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray
) -> np.ndarray:
    """The signed CUSUMs as a (triple, series) array, in float32."""
    return _cusums(sums, counts, weights, triples, empty((len(triples), len(weights)), np.float32))


@kernel
def _cusums(
    sums: np.ndarray, counts: np.ndarray, weights: np.ndarray, triples: np.ndarray, out: np.ndarray
) -> np.ndarray:
    squares = np.empty(len(weights), sums.dtype)
    gaps, left, right = len(counts) > 0, np.empty_like(squares), np.empty_like(squares)
    for i in range(len(triples)):
        u, v, w = triples[i]
        _squares(sums, counts, weights, triples[i], 0, squares)
        first, middle, last, row = sums[u], sums[v], sums[w], out[i]
        if gaps:
            for j in range(len(row)):
                left[j], right[j] = counts[v, j] - counts[u, j], counts[w, j] - counts[v, j]
        else:
            left[:], right[:] = v - u, w - v
        for j in range(len(row)):
            rises = right[j] * (middle[j] - first[j]) < left[j] * (last[j] - middle[j])
            size = np.sqrt(squares[j])
            row[j] = -size if rises else size
    return out
