"""What a kind of change needs of a block, and its contrasts at a triple (u, v, w).

A contrast is an estimate and its precision under white noise of variance 1, so that the squared
CUSUM is estimate² × precision. The precision is 0 where a series has too few values.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from .._borrowed import NO_REFERENCE_COUNTS
from .._jit import helper, kernel
from .counts import before
from .lanes import LANES, double, like, load, prefetch, store, where
from .memory import empty
from .sums import Prepared

_TINY = 1e-9


class Levels(NamedTuple):
    """For segments with a level: one contrast, the jump (1)."""

    sums: np.ndarray  # (time + 1, series)
    counts: np.ndarray  # see `counts`


class Lines(NamedTuple):
    """For segments with a level and a slope: two contrasts, the jump and the bend (20)."""

    sums: np.ndarray
    counts: np.ndarray
    moments: np.ndarray  # prefix sums of x t; with gaps, also of t and t² where x is observed
    clock: np.ndarray  # (3, time + 1): prefix sums of t and t², and the time of each edge


Summaries = Levels | Lines


def summarise(prepared: Prepared, clock: np.ndarray | None) -> Summaries:
    sums, counts = prepared.sums, prepared.counts
    if clock is None:
        return Levels(sums, counts)
    moments = empty((3 if len(counts) else 1, *sums.shape), np.float64)
    _accumulate_moments(sums, counts, clock, moments)
    table = np.zeros((3, len(sums)))
    table[0, 1:], table[1, 1:] = np.cumsum(clock), np.cumsum(clock**2)
    table[2, 1:-1] = (clock[1:] + clock[:-1]) / 2
    return Lines(sums, counts, moments, table)


@kernel
def _accumulate_moments(
    sums: np.ndarray, counts: np.ndarray, clock: np.ndarray, moments: np.ndarray
) -> None:
    width = sums.shape[1]
    for k in range(len(moments)):
        for j in range(0, width, LANES):
            store(moments, (k, 0, j), width - j, double(0))
        for t, time in enumerate(clock):
            for j in range(0, width, LANES):
                room = width - j
                if k == 0:
                    term = (load(sums, (t + 1, j), room) - load(sums, (t, j), room)) * time
                else:
                    seen = double(before(counts, t + 1, j) - before(counts, t, j))
                    term = seen * (time if k == 1 else time * time)
                store(moments, (k, t + 1, j), room, load(moments, (k, t, j), room) + term)


@helper
def sum_between(sums: np.ndarray, start: int, stop: int, j: int) -> Any:
    room = sums.shape[1] - j
    return load(sums, (stop, j), room) - load(sums, (start, j), room)


@helper
def count_between(block: Any, start: int, stop: int, j: int) -> Any:
    if len(block.counts) == 0:
        return like(stop - start, block.sums)
    return like(before(block.counts, stop, j) - before(block.counts, start, j), block.sums)


@helper
def expect_rows(block: Any, triples: np.ndarray, i: int, j: int) -> None:
    """Prefetch for the triple after `i`."""
    following = min(i + 1, len(triples) - 1)
    for k in range(3):
        prefetch(block.sums, (triples[following, k], j))


@helper
def _jump(left: Any, right: Any, a: Any, b: Any) -> Any:
    """From the sums and the counts of the two sides."""
    product = a * b
    inverse = where(product > 0, 1 / (product * (a + b)), 0)
    return (((a * right - b * left) * ((a + b) * inverse), product * product * inverse),)


@helper
def _level_contrasts(block: Levels, u: int, v: int, w: int, j: int) -> Any:
    left, right = sum_between(block.sums, u, v, j), sum_between(block.sums, v, w, j)
    if len(block.counts) == 0:
        a, b = like(v - u, left), like(w - v, left)
        return _jump(left, right, a, b)
    return _jump(left, right, count_between(block, u, v, j), count_between(block, v, w, j))


@helper
def _line(size: Any, times: Any, squares: Any, sums: Any, products: Any, at: float) -> Any:
    """One side's level at time `at` and slope; their variances and covariance."""
    inverse = 1 / (size + _TINY * _TINY)
    centre = times * inverse
    slope_variance = 1 / (abs(squares - times * centre) + _TINY)
    slope, offset = (products - sums * centre) * slope_variance, centre - at
    level_variance = inverse + offset * offset * slope_variance
    return (
        sums * inverse - slope * offset,
        slope,
        level_variance,
        slope_variance,
        offset * slope_variance,
    )


@helper
def _side_with_gaps(block: Lines, start: int, stop: int, at: float, j: int) -> Any:
    moments = block.moments
    return _line(
        count_between(block, start, stop, j),
        sum_between(moments[1], start, stop, j),
        sum_between(moments[2], start, stop, j),
        sum_between(block.sums, start, stop, j),
        sum_between(moments[0], start, stop, j),
        at,
    )


@helper
def _side(block: Lines, start: int, stop: int, at: float, j: int) -> Any:
    clock = block.clock
    return _line(
        float(stop - start),
        clock[0, stop] - clock[0, start],
        clock[1, stop] - clock[1, start],
        sum_between(block.sums, start, stop, j),
        sum_between(block.moments[0], start, stop, j),
        at,
    )


@helper
def _jump_and_bend(left: Any, right: Any, exists: Any) -> Any:
    """The bend is that of lines that meet, which is uncorrelated with the jump."""
    jump, jump_precision = right[0] - left[0], 1 / (left[2] + right[2])
    covariance = left[4] + right[4]  # with its sign reversed
    bend = right[1] - left[1] + jump * (covariance * jump_precision)
    bend_precision = 1 / (left[3] + right[3] - covariance * covariance * jump_precision)
    return (
        (where(exists, jump, 0), where(exists, double(jump_precision), 0)),
        (where(exists, bend, 0), where(exists, double(bend_precision), 0)),
    )


@helper
def _line_contrasts(block: Lines, u: int, v: int, w: int, j: int) -> Any:
    at = block.clock[2, v]
    exists = (count_between(block, u, v, j) > 1) & (count_between(block, v, w, j) > 1)
    if len(block.counts) == 0:
        return _jump_and_bend(_side(block, u, v, at, j), _side(block, v, w, at, j), exists)
    left, right = _side_with_gaps(block, u, v, at, j), _side_with_gaps(block, v, w, at, j)
    return _jump_and_bend(left, right, exists)


@helper
def _level_between(block: Levels, u: int, v: int, w: int, j: int) -> Any:
    left = sum_between(block.sums, u, v, j) / count_between(block, u, v, j)
    right = sum_between(block.sums, v, w, j) / count_between(block, v, w, j)
    return (left + right) / 2, like(0, left)


@helper
def _line_between(block: Lines, u: int, v: int, w: int, j: int) -> Any:
    at = block.clock[2, v]
    left, right = _side_with_gaps(block, u, v, at, j), _side_with_gaps(block, v, w, at, j)
    slope = (left[1] + right[1]) / 2
    return (left[0] + right[0]) / 2 - slope * at, slope


@helper
def _level_residual(
    block: Levels, start: int, stop: int, j: int, size: Any, level: Any, slope: Any
) -> Any:
    return sum_between(block.sums, start, stop, j) - level * size


@helper
def _line_residual(
    block: Lines, start: int, stop: int, j: int, size: Any, level: Any, slope: Any
) -> Any:
    times = sum_between(block.moments[1], start, stop, j)
    return sum_between(block.sums, start, stop, j) - level * size - slope * times


def _by_kind(of_levels: Any, of_lines: Any) -> Any:
    """A function for kernels to call, which is chosen by the type of its first argument."""

    def generic(*args: Any) -> Any:
        raise TypeError("only a kernel can call this")

    def choose(*args: Any) -> Any:
        chosen = of_levels if args[0].instance_class is Levels else of_lines

        def implementation(*args: Any) -> Any:
            return chosen(*args)

        return implementation

    overload(generic, jit_options=NO_REFERENCE_COUNTS | {"forceinline": True})(choose)
    vars(generic)["choices"] = of_levels, of_lines  # for the hash of the kernels that call it
    return generic


contrasts_at = _by_kind(_level_contrasts, _line_contrasts)
"""(block, u, v, w, j): the contrasts of the series from `j` on: estimates and precisions."""

midway = _by_kind(_level_between, _line_between)
"""(block, u, v, w, j), with gaps: the level at time 0 and the slope, midway between the sides."""

residual_between = _by_kind(_level_residual, _line_residual)
"""(block, start, stop, j, count, level, slope), with gaps: the sum of the values less that line."""
