"""Each series' best further change of each form, at every step at once.

A change's products with the fitted columns are sums from its start on. A ramp is the difference of
two *hinges*, which are 0 until their time and then rise with it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .._tuning import BEND_SPREAD, DESIGN_PRIOR, RAMP_COST
from ..forms.season import first_harmonic
from ..kernels.lanes import LANES, double, get, load, put, store, where
from ..kernels.memory import empty
from ..kernels.tiles import greater, lesser
from .changes import FORM, JUMP, NEVER, RAMP, SEASON
from .panel import PanelModel
from .regression import Factors, Problem, factorise


class Asked(NamedTuple):
    spans: np.ndarray  # (start, stop and form; change; series): of those that are fitted
    durations: np.ndarray  # of the ramps
    recoveries: np.ndarray  # (time constant, 2): in mean steps, and on the clock
    waves: np.ndarray  # (time, 2): the first harmonic
    first: int  # step at which a cycle may change
    last: int
    min_size: int
    bend_cost: float
    fading_cost: float


class _Sums(NamedTuple):
    """Work space for a strip."""

    hinges: np.ndarray  # (time, column): products with the orthonormal columns, and the residuals
    moments: np.ndarray  # (time, 3): a hinge's sum, its square, and that less what is fitted
    ranks: np.ndarray  # (time, 2): the values before a step; the most before a change's stop
    running: np.ndarray  # (3, column)


def best_changes(
    problem: Problem,
    changes: np.ndarray,
    model: PanelModel,
    durations: np.ndarray,
    recoveries: np.ndarray,
    bend_cost: float,
) -> np.ndarray:
    """(form, 4, series): the fall in the sum of squares, and the start, stop and recovery."""
    n_steps, n_series = problem.weights.shape
    first = last = 0
    if SEASON in model.forms:  # a cycle shows only in the whole of one
        first, last = model.cycles.searchsorted(model.cycles[[0, -1]] + [1, -1]).tolist()
    asked = Asked(
        spans=np.ascontiguousarray(changes[: FORM + 1], np.float64),
        durations=durations[: len(durations) * (RAMP in model.forms)],
        recoveries=recoveries[:, None] * np.array([1.0, model.mean_step]),
        waves=first_harmonic(model.cycles),
        first=first,
        last=last,
        min_size=model.min_size,
        bend_cost=bend_cost,
        fading_cost=bend_cost + RAMP_COST / 2 * model.inflation,
    )
    width, out = len(problem.ridge) + len(problem.values), np.zeros((4, 4, n_series))
    shapes = (n_steps, width), (n_steps, 3), (n_steps, 2), (3, width)
    sums = _Sums(*(empty((*shape, LANES), np.float64) for shape in shapes))
    _scan(problem, asked, Factors.of(problem), sums, out)
    return out


@kernel
def _scan(problem: Problem, asked: Asked, work: Factors, sums: _Sums, out: np.ndarray) -> None:
    k, clock = len(problem.ridge), problem.design[:, 1]
    for j in range(0, out.shape[2], LANES):
        factorise(problem, j, work)
        _orthonormalise(work, k)
        _mark_room(asked, j, False, work.roots, sums.ranks)
        best = _jumps(asked, clock, k, work, sums)
        for row in range(len(asked.recoveries)):
            best = _recoveries(asked, row, clock, k, work, sums, best)
        _note(out, JUMP, j, best)
        _note(out, RAMP, j, _ramps(asked, clock, k, sums))
        if asked.first < asked.last:
            _mark_room(asked, j, True, work.roots, sums.ranks)
            _note(out, SEASON, j, _seasons(asked, k, work, sums))


@helper
def _note(out: np.ndarray, form: int, j: int, best: Any) -> None:
    for field in range(4):
        store(out, (form, field, j), out.shape[2] - j, best[field])


@routine
def _orthonormalise(work: Factors, k: int) -> None:
    """The columns become an orthonormal basis, and the bands their residuals."""
    weighted, _, upper = work
    for first in range(0, weighted.shape[1], 16):
        for c in range(len(weighted)):
            inverse = get(upper, (c, c)) if c < k else double(1)
            for t in range(first, min(first + 16, weighted.shape[1])):
                rest = get(weighted, (c, t))
                for a in range(min(c, k)):
                    rest -= get(upper, (a, c)) * get(weighted, (a, t))
                put(weighted, (c, t), rest * inverse)


@routine
def _mark_room(asked: Asked, j: int, of_cycle: bool, roots: np.ndarray, ranks: np.ndarray) -> None:
    """A change starts at a value, and leaves `min_size` values to the ends and to other changes.

    But the cycle and the level may change together, as in a clearing.
    """
    spans, size, n, seen = asked.spans, asked.min_size, len(roots), double(0)
    for t in range(n):
        put(ranks, (t, 0), seen)
        seen = where(get(roots, t) > 0, seen + 1, seen)
    for t in range(n):
        rank = get(ranks, (t, 0))
        is_free = (get(roots, t) > 0) & (rank >= size) & (seen - rank >= size)
        put(ranks, (t, 1), where(is_free, seen, -1))
    for change in range(spans.shape[1]):
        start = load(spans, (0, change, j), spans.shape[2] - j)
        stop = load(spans, (1, change, j), spans.shape[2] - j)
        is_cycle = load(spans, (FORM, change, j), spans.shape[2] - j) == SEASON
        is_apart = ~is_cycle if of_cycle else is_cycle
        begun = ended = double(0)
        for t in range(n):
            begun = where(start == t, get(ranks, (t, 0)), begun)
            ended = where(stop == t, get(ranks, (t, 0)), ended)
        for t in range(n):
            most = get(ranks, (t, 1))
            is_past = get(ranks, (t, 0)) >= ended + size
            put(ranks, (t, 1), where(is_past | is_apart, most, lesser(most, begun - size)))


@helper
def _gains(moments: Any, first: np.ndarray, second: np.ndarray, k: int) -> Any:
    """Of one column, and of another beside it. `moments` are their squares and product, less what
    is fitted; `first` and `second` hold their products with the residuals, from row `k` on."""
    square, product, other = moments
    # A step that the design all but repeats, as at a join of runs, cannot be told from it.
    inverse = where(square > DESIGN_PRIOR, 1 / square, 0)
    ratio, alone, beside = product * inverse, double(0), double(0)
    for c in range(k, len(first)):
        rest = get(second, c) - ratio * get(first, c)
        alone += get(first, c) * get(first, c)
        beside += rest * rest
    left = greater(other - ratio * product, DESIGN_PRIOR**2)
    return alone * inverse, where(square > DESIGN_PRIOR, beside / left, 0)


@helper
def _better(
    best: Any,
    ranks: np.ndarray,
    start: int,
    stop: int,
    gains: Any,
    cost: float,
    recovery: float = NEVER,
) -> Any:
    gain = gains[0] + greater(gains[1] - cost, 0)
    is_best = (gain > best[0]) & (get(ranks, (stop, 0)) <= get(ranks, (start, 1)))
    return (
        where(is_best, gain, best[0]),
        where(is_best, start, best[1]),
        where(is_best, stop, best[2]),
        where(is_best, where(gains[1] > cost, double(recovery), 0), best[3]),
    )


@routine
def _jumps(asked: Asked, clock: np.ndarray, k: int, work: Factors, sums: _Sums) -> Any:
    """Also fills the hinges and their moments."""
    steps, n, zero = sums.running[0], len(clock), double(0)
    best, size, rise, squares = (zero, zero, zero, zero), zero, zero, zero
    for c in range(len(steps)):
        put(steps, c, 0.0)
        put(sums.hinges, (n - 1, c), 0.0)
    for t in range(n - 1, -1, -1):
        later, root = min(t + 1, n - 1), get(work.roots, t)
        gap = clock[later] - clock[t]
        squares += gap * (2 * rise + gap * size)
        rise += gap * size
        size += root * root
        square, product, other = size, rise, squares
        for c in range(len(steps)):
            hinge = get(sums.hinges, (later, c)) + gap * get(steps, c)
            step = get(steps, c) + root * get(work.weighted, (c, t))
            put(sums.hinges, (t, c), hinge)
            put(steps, c, step)
            if c < k:
                square -= step * step
                product -= step * hinge
                other -= hinge * hinge
        put(sums.moments, (t, 0), rise)
        put(sums.moments, (t, 1), squares)
        put(sums.moments, (t, 2), other)
        gains = _gains((square, product, other + BEND_SPREAD**-2), steps, sums.hinges[t], k)
        best = _better(best, sums.ranks, t, t, gains, asked.bend_cost)
    return best


@routine
def _recoveries(
    asked: Asked, row: int, clock: np.ndarray, k: int, work: Factors, sums: _Sums, best: Any
) -> Any:
    """Jumps of which a part fades. That part spans with the step what a fading slope does."""
    steps, fading, n = sums.running[0], sums.running[1], len(clock)
    size = once = twice = double(0)
    for c in range(len(steps)):
        put(steps, c, 0.0)
        put(fading, c, 0.0)
    for t in range(n - 1, -1, -1):
        kept = math.exp((clock[t] - clock[min(t + 1, n - 1)]) / asked.recoveries[row, 1])
        root = get(work.roots, t)
        size += root * root
        once, twice = once * kept + root * root, twice * (kept * kept) + root * root
        square, product, other = size, size - once, size - 2 * once + twice
        for c in range(len(steps)):
            value = root * get(work.weighted, (c, t))
            step, left = get(steps, c) + value, get(fading, c) * kept + value
            put(steps, c, step)
            put(fading, c, left)
            put(sums.running, (2, c), step - left)
            if c < k:
                square -= step * step
                product -= step * (step - left)
                other -= (step - left) * (step - left)
        gains = _gains((square, product, other + BEND_SPREAD**-2), steps, sums.running[2], k)
        best = _better(best, sums.ranks, t, t, gains, asked.fading_cost, asked.recoveries[row, 0])
    return best


@routine
def _ramps(asked: Asked, clock: np.ndarray, k: int, sums: _Sums) -> Any:
    hinges, moments, ranks, running = sums
    n, zero = len(clock), double(0)
    best = zero, zero, zero, zero
    for start in range(1, n - 1):
        for duration in asked.durations:
            stop = min(start + duration - 1, n - 1)
            span = max(clock[stop] - clock[start - 1], 1e-12)
            shared = get(moments, (stop, 1)) + span * get(moments, (stop, 0))
            for c in range(k):
                shared -= get(hinges, (start - 1, c)) * get(hinges, (stop, c))
            for c in range(k, running.shape[1]):
                fall = get(hinges, (start - 1, c)) - get(hinges, (stop, c))
                put(running, (0, c), fall * (1 / span))
            other = get(moments, (stop, 2))
            square = (get(moments, (start - 1, 2)) + other - 2 * shared) * (1 / (span * span))
            own = square, (shared - other) * (1 / span), other + BEND_SPREAD**-2
            gains = _gains(own, running[0], hinges[stop], k)
            # With one value on its way, a ramp is a jump beside an outlier.
            is_seen = get(ranks, (stop, 0)) - get(ranks, (start, 0)) >= 2
            gains = where(is_seen, gains[0], 0), where(is_seen, gains[1], 0)
            best = _better(best, ranks, start, stop, gains, asked.bend_cost)
            if stop == n - 1:
                break
    return best


@routine
def _seasons(asked: Asked, k: int, work: Factors, sums: _Sums) -> Any:
    cosines, sines, zero = sums.running[0], sums.running[1], double(0)
    best, of_cosine, of_both, of_sine = (zero, zero, zero, zero), zero, zero, zero
    for c in range(len(sines)):
        put(cosines, c, 0.0)
        put(sines, c, 0.0)
    for t in range(len(work.roots) - 1, asked.first, -1):
        cosine, sine = (
            get(work.roots, t) * asked.waves[t, 0],
            get(work.roots, t) * asked.waves[t, 1],
        )
        of_cosine += cosine * cosine
        of_both += cosine * sine
        of_sine += sine * sine
        square, product, other = of_cosine, of_both, of_sine
        for c in range(len(sines)):
            a = get(cosines, c) + cosine * get(work.weighted, (c, t))
            b = get(sines, c) + sine * get(work.weighted, (c, t))
            put(cosines, c, a)
            put(sines, c, b)
            if c < k:
                square -= a * a
                product -= a * b
                other -= b * b
        if t < asked.last:
            alone, beside = _gains((square, product, other), cosines, sines, k)
            best = _better(best, sums.ranks, t, t, (alone + beside, zero), 1.0)
    return best
