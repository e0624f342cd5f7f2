"""Each series' weight in windows of each length: the inverse of its noise variance there.

Most series share the panel's noise. Each also has a posterior over a few *departures* from it,
such as a random walk of its own, given its Haar energies between the changes. Lengths are counted
in octaves, and in the dates that hold data.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._jit import helper, kernel
from .._tuning import PROBES, SCALE_ERROR, TRIM
from .cleaning import Series, Status
from .contrasts import weighted_contrasts
from .elementary import exp, log
from .lanes import LANES, get, put, single, sqrt, store, where
from .memory import empty
from .summaries import Summaries
from .tiles import greater, of_strip

_FAR_TAIL = 36.0  # the squared deviate of an alarm in a large panel
_STRIPS_AT_ONCE = 16


class Weighting(NamedTuple):
    """All that a block needs to weigh its series. It is plain, and can be stored."""

    empty_steps: tuple[int, ...]  # without any data
    edges: tuple[int, ...]  # no probe crosses these
    usual_count: int  # of values, in a well-observed series
    variances: tuple[float, ...] = ()  # of a usual series' probes of 2, 4, 8… dates a side
    shares: tuple[float, ...] = ()  # of the departures


@functools.lru_cache(maxsize=16)
def steps_of_dates(empty_steps: tuple[int, ...], n_steps: int) -> np.ndarray:
    """The step at which each edge between dates with data lies."""
    steps = np.delete(np.arange(n_steps + 1), empty_steps)
    steps[0] = 0
    return steps


def n_octaves(n_dates: int) -> int:
    return (n_dates // 2).bit_length() + 1


def with_rows(triples: np.ndarray, weighting: Weighting | None, n_steps: int) -> np.ndarray:
    """Triples of dates as the kernels take them: in steps, with their row of the weights."""
    steps = steps_of_dates(() if weighting is None else weighting.empty_steps, n_steps)
    n_rows = n_octaves(len(steps) - 1) if weighting is not None and weighting.shares else 1
    placed = np.empty((len(triples), 4), np.int64)
    if not _place(np.ascontiguousarray(triples, np.int64), steps, n_rows, placed):
        raise IndexError(f"a triple lies outside the block's {n_steps} steps")
    return placed


@kernel
def _place(triples: np.ndarray, steps: np.ndarray, n_rows: int, out: np.ndarray) -> bool:
    """Returns whether all are in range, which no later kernel checks."""
    for i in range(len(triples)):
        for k in range(3):
            if not 0 <= triples[i, k] < len(steps):
                return False
            out[i, k] = steps[triples[i, k]]
        # A random walk's CUSUM is as variable as a balanced one with the sides' geometric mean.
        area, row = (triples[i, 1] - triples[i, 0]) * (triples[i, 2] - triples[i, 1]), 0
        while row + 1 < n_rows and area >= 2 << 2 * row:
            row += 1
        out[i, 3] = row
    return True


@functools.lru_cache(maxsize=64)
def departures(variances: tuple[float, ...], n_dates: int) -> np.ndarray:
    """Equation (5): each departure's variance over the panel's, as (departure, octave)."""
    length = 2.0 ** np.arange(n_octaves(n_dates))
    panel = np.interp(np.arange(len(length)), np.arange(len(variances) + 1), (1, *variances))
    # Random walks that overtake the panel's noise at each length measured; a pure one first.
    onsets = 2.0 ** (np.arange(len(variances) + 1) - 0.5)[:, None]
    walks = (1 + (length / onsets) ** 2) / (1 + onsets**-2)
    plateaus = 1 + np.outer([1, 4], 1 - 1 / length)  # close to AR(1) 0.25 and 0.5
    whiter = [panel**-0.5, 1 / panel]
    return np.vstack([np.ones(len(length)), *whiter, plateaus, walks, length**3])


def _probes(edges: np.ndarray, length: int) -> np.ndarray:
    """Balanced triples that neither overlap nor cross an edge."""
    sizes = np.diff(edges)
    ends = np.cumsum(fitting := sizes // (2 * length))
    chosen = np.arange(n := min(ends[-1], PROBES)) * ends[-1] // max(n, 1)
    segment = np.searchsorted(ends, chosen, side="right")
    rank = chosen - (ends - fitting)[segment]
    middle = edges[segment] + (2 * rank + 1) * sizes[segment] // (2 * fitting[segment])
    return middle[:, None] + [-length, 0, length]


@functools.lru_cache(maxsize=8)
def _all_probes(
    weighting: Weighting, n_lengths: int, n_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    probes = [_probes(np.array(weighting.edges), 2 << k) for k in range(n_lengths)]
    starts = np.cumsum([0, *map(len, probes)])
    return with_rows(
        np.concatenate([np.empty((0, 3), np.int64), *probes]), weighting, n_steps
    ), starts


def energies(block: Summaries, series: Series, weighting: Weighting, n_lengths: int) -> np.ndarray:
    """(2, length, series): trimmed sums of squared probes of 2, 4, 8… a side, and their numbers."""
    plain = weighting._replace(variances=(), shares=())
    probes, starts = _all_probes(plain, n_lengths, len(block.sums) - 1)
    out = empty((2, n_lengths, len(series.status)), np.float32)
    return _energies(block, weights(block, series, None), probes, starts, out)


@helper
def _trimmed(squares: np.ndarray, number: int) -> tuple[Any, Any]:
    """Without those that a step of the series' own has made large. NaN marks none."""
    size = whole = single(0)
    for k in range(number):
        root = get(squares, k)
        size, whole = where(root == root, size + 1, size), where(root == root, whole + root, whole)
    limit = whole / size * (TRIM * math.sqrt(math.pi / 2))  # from the mean absolute value
    size = whole = single(0)
    for k in range(number):
        root = get(squares, k)
        size, whole = (
            where(root <= limit, size + 1, size),
            where(root <= limit, whole + root * root, whole),
        )
    return whole, size


@kernel
def _energies(
    block: Summaries, unit: np.ndarray, probes: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> np.ndarray:
    width, roots = unit.shape[1], np.empty((_STRIPS_AT_ONCE, 2 * PROBES, LANES), np.float32)
    for first in range(0, width, _STRIPS_AT_ONCE * LANES):
        n_strips = min(_STRIPS_AT_ONCE, -(-(width - first) // LANES))
        for length in range(len(starts) - 1):
            number = 0
            for i in range(starts[length], starts[length + 1]):
                for s in range(n_strips):
                    weight, contrasts = weighted_contrasts(
                        block, unit, probes, i, first + s * LANES
                    )
                    for part, (estimate, precision) in enumerate(contrasts):
                        root = abs(estimate) * sqrt(precision * weight)
                        put(roots, (s, number + part), where(precision * weight > 0, root, np.nan))
                number += len(contrasts)
            for s in range(n_strips):
                j = first + s * LANES
                whole, size = _trimmed(roots[s], number)
                store(out, (0, length, j), width - j, whole)
                store(out, (1, length, j), width - j, size)
    return out


def likelihoods(measured: np.ndarray, series: Series, weighting: Weighting) -> np.ndarray:
    """Equation (6), as (departure, series). Each series' largest is 1."""
    ratios = departures(weighting.variances, weighting.edges[-1])
    variances = ratios[:, 1 : len(weighting.variances) + 1] * weighting.variances
    out = empty((len(ratios), len(series.status)), np.float32)
    return _likelihoods(measured, series.observed, 1 / variances, np.log(variances), out)


@kernel
def _likelihoods(
    measured: np.ndarray,
    observed: np.ndarray,
    inverse: np.ndarray,
    logs: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    width, held = len(observed), np.empty((len(out), LANES), np.float32)
    for s in range(-(-width // LANES)):
        # The scale stands for the shortest length, with its own degrees of freedom.
        own = single(of_strip(observed, s)) * (2 / SCALE_ERROR) + 1
        freedom, best = own, single(-np.inf)
        for k in range(measured.shape[1]):
            freedom += of_strip(measured[1, k], s)
        for kind in range(len(out)):
            energy, determinant = own, single(0)
            for k in range(measured.shape[1]):
                energy += of_strip(measured[0, k], s) * inverse[kind, k]
                determinant += of_strip(measured[1, k], s) * logs[kind, k]
            value = (freedom * log(energy / freedom) + determinant) * -0.5
            put(held, kind, value)
            best = greater(value, best)
        for kind in range(len(out)):
            store(out, (kind, s * LANES), width - s * LANES, exp(get(held, kind) - best))
    return out


@kernel
def _divide_by_departures(
    likelihood: np.ndarray,
    shares: np.ndarray,
    deviations: np.ndarray,
    unit: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Equation (7): by the square of the departures' posterior mean standard deviation."""
    width, posterior = len(unit), np.empty((len(shares), LANES), np.float32)
    for s in range(-(-width // LANES)):
        whole = single(0)
        for kind in range(len(shares)):
            put(posterior, kind, of_strip(likelihood[kind], s) * shares[kind])
            whole += get(posterior, kind)
        for octave in range(len(out)):
            mean = single(0)
            for kind in range(len(shares)):
                mean += get(posterior, kind) * deviations[kind, octave]
            store(
                out,
                (octave, s * LANES),
                width - s * LANES,
                of_strip(unit, s) * (whole / mean) * (whole / mean),
            )
    return out


@functools.lru_cache(maxsize=8)
def _discounts(usual_count: int) -> np.ndarray:
    """By count of values. A scale from fewer is more often far too small, so its series' weight is
    lowered until Student's far tail matches that of a usual series."""
    exponent = np.minimum(
        _FAR_TAIL * SCALE_ERROR / 2 / np.maximum(np.arange(usual_count + 1), 1), 30
    )
    quantile = np.expm1(exponent) / exponent
    return (quantile[-1] / quantile).astype(np.float32)


def weights(
    block: Summaries,
    series: Series,
    weighting: Weighting | None,
    likelihood: np.ndarray | None = None,
) -> np.ndarray:
    """(octave, series); one row serves all lengths until departures have been fitted."""
    unit = (series.status == Status.USED.value) / series.variance
    if weighting is None:
        return unit[None]
    unit *= _discounts(weighting.usual_count)[np.minimum(series.observed, weighting.usual_count)]
    if not weighting.shares:
        return unit[None]
    if likelihood is None:
        measured = energies(block, series, weighting, len(weighting.variances))
        likelihood = likelihoods(measured, series, weighting)
    deviations = np.sqrt(departures(weighting.variances, weighting.edges[-1]))
    out = empty((deviations.shape[1], len(unit)), np.float32)
    return _divide_by_departures(likelihood, np.array(weighting.shares), deviations, unit, out)
