"""A projection as a table of stretches of time, scaled by its own noise: equations (13), (14)."""

import math

import numpy as np

from ..._jit import helper, subroutine
from ..._tuning import NEARBY, SIGNIFICANT, TRIM
from .noise import lookup

FEWEST_FREEDOM = 3
VALUE, VARIANCE, LEVEL, TIME, SIZE, REGRESSOR, JUMP = range(7)  # the table's columns


@helper
def leave_out(rows: np.ndarray, at: int, gap: int) -> bool:
    """A change may take a few steps: the `gap` values on each side of an edge belong to neither.

    Returns whether the change at `at` has room for that, with enough values left to show
    the noise on each side.
    """
    has_room, room = False, gap + NEARBY
    for edge in range(room + 1, len(rows) - room):
        if edge == at or (rows[edge, JUMP] > 0 and rows[edge, SIZE] == 1):
            others = 0
            for g in range(edge - room, edge + room + 1):
                others += g != edge and (rows[g, JUMP] > 0 or g == at)
            before, after = rows[edge - gap - 1, VALUE], rows[edge + gap, VALUE]
            for g in range(edge - gap, edge + gap):  # a value beyond both sides is no transition
                others += abs(2 * rows[g, VALUE] - before - after) > 1.5 * abs(after - before)
            for g in range(edge - gap, edge + gap):
                rows[g, VARIANCE] = rows[g, VARIANCE] if others else -1.0
            has_room |= edge == at and not others
    return has_room


@subroutine
def stretches(
    sums: np.ndarray,
    grid: np.ndarray,
    is_edge: np.ndarray,
    triple: np.ndarray,
    part: int,
    clock: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, int]:
    """A row for each stretch with data; their edges; and the first after the change."""
    rows, ends, v = np.zeros((len(grid), 7)), np.empty((len(grid), 2), np.int64), triple[1]
    change = (clock[v + 1] - clock[v - 1]) / 2
    most = 0.0
    for g in range(1, len(grid)):
        most = max(most, sums[1, g] / max(grid[g] - grid[g - 1], 1))
    number = at = jump = 0
    for g in range(1, len(grid)):
        first, stop = grid[g - 1], grid[g]
        jump = max(jump, int(is_edge[g - 1] and first != v))
        if sums[1, g] > 1e-3 * most:
            time = (clock[stop] - clock[first]) / (stop - first) - change
            rows[number, VALUE], rows[number, VARIANCE] = (
                sums[0, g] / sums[1, g],
                most / sums[1, g],
            )
            rows[number, TIME], rows[number, SIZE] = time, stop - first
            rows[number, REGRESSOR] = (first >= v) * (time if part else 1.0)
            rows[number, JUMP] = jump * (number > 0)
            ends[number, 0], ends[number, 1] = first, stop
            number, jump, at = number + 1, 0, at + (first < v)
    return rows[:number], ends, at


@subroutine
def subtract_bias(
    rows: np.ndarray,
    ends: np.ndarray,
    triple: np.ndarray,
    bias: float,
    curve: np.ndarray,
    has_slopes: bool,
) -> None:
    """Equation (13): the covariance of each stretch with the contrast, by Stein's lemma."""
    size = times = squares = sums = products = 0.0
    for g in range(len(rows)):
        if triple[0] <= ends[g, 0] < triple[2]:
            weight, time, x = rows[g, SIZE], rows[g, TIME], rows[g, REGRESSOR]
            size, times, squares = size + weight, times + weight * time, squares + weight * time**2
            sums, products = sums + weight * x, products + weight * x * time
    slope = (products - sums * times / size) / (squares - times**2 / size + 1e-9) * has_slopes
    contrast, shape = np.zeros(len(rows)), np.zeros(len(rows))
    for g in range(len(rows)):
        if triple[0] <= ends[g, 0] < triple[2]:
            contrast[g] = (
                rows[g, REGRESSOR] - (sums + slope * (rows[g, TIME] * size - times)) / size
            )
    # Summed by parts, only the edges at which the contrast changes count.
    for h in range(len(rows) + 1):
        rise = (contrast[h] if h < len(rows) else 0.0) - (contrast[h - 1] if h else 0.0)
        if abs(rise) > 1e-9:
            edge = ends[h, 0] if h < len(rows) else ends[h - 1, 1]
            for g in range(len(rows)):
                near, far = abs(ends[g, 0] - edge), abs(ends[g, 1] - edge)
                shape[g] += (
                    rise * (far * lookup(curve, far) - near * lookup(curve, near)) / rows[g, SIZE]
                )
    along = own = 0.0
    for g in range(len(rows)):
        along += rows[g, SIZE] * contrast[g] * shape[g]
        own += rows[g, SIZE] * contrast[g] ** 2
    for g in range(len(rows) if along > 0 else 0):
        rows[g, VALUE] -= bias * shape[g] * own / along


@helper
def _level_of_pulse(rows: np.ndarray, at: int, side: int) -> float:
    """A few outliers in a row pass for a short segment, unless it is judged by its own scatter.

    Raises the level of such a segment on one `side` of the change, and returns its degrees of
    freedom with those of a prior, as in a moderated t-test.
    """
    first, stop = (at, at + 1) if side > 0 else (at - 1, at)
    while side > 0 and stop < len(rows) and not rows[stop, JUMP]:
        stop += 1
    while side < 0 and first > 0 and not rows[first, JUMP]:
        first -= 1
    if not 1 < stop - first <= 2 * NEARBY:
        return np.inf
    weight = whole = squares = 0.0
    for g in range(first, stop):
        if rows[g, VARIANCE] > 0:
            value, precision = rows[g, VALUE], 1 / rows[g, VARIANCE]
            weight, whole = weight + precision, whole + precision * value
            squares += precision * value**2
    level = (squares - whole**2 / weight) / (stop - first - 1)
    for g in range(first, stop):
        rows[g, LEVEL] = max(rows[g, LEVEL], level)
    return stop - first - 1.0 + NEARBY


@subroutine
def standardise(rows: np.ndarray, at: int) -> tuple[float, float]:
    """Equation (14): scale the values by their differences, and find each stretch's noise level.

    Returns the degrees of freedom of the level at the change, which are finite only in a noisy
    stretch; and the variance that the values were divided by.
    """
    n, squares = len(rows), np.full(len(rows), np.nan)
    for g in range(1, n):
        is_single = rows[g, SIZE] + rows[g - 1, SIZE] == 2
        if (
            g != at
            and rows[g, JUMP] == 0
            and is_single
            and min(rows[g, VARIANCE], rows[g - 1, VARIANCE]) > 0
        ):
            difference = rows[g, VALUE] - rows[g - 1, VALUE]
            squares[g] = difference**2 / (rows[g, VARIANCE] + rows[g - 1, VARIANCE])
    usual = np.inf
    for _ in range(2 * NEARBY):
        whole = number = 0.0
        for square in squares:
            if square <= usual * TRIM**2 / 2:
                whole, number = whole + square, number + 1
        usual = max(whole / max(number, 1.0), 1e-12)
    for g in range(2, n - 2):  # a lone spike says nothing of its neighbours' noise
        lesser, limit = min(squares[g], squares[g + 1]) / usual, usual * TRIM**2 / 2
        is_alone = squares[g] > limit < squares[g + 1] and squares[g - 1] < limit > squares[g + 2]
        value = rows[g, VALUE]
        if is_alone and (value - rows[g - 1, VALUE]) * (value - rows[g + 1, VALUE]) > 0:
            rows[g, VARIANCE] *= 2 * lesser
            squares[g] = squares[g + 1] = np.nan
    first, freedom = rows[at, VALUE], np.inf
    for g in range(n):
        rows[g, VALUE], rows[g, LEVEL] = (rows[g, VALUE] - first) / math.sqrt(usual), 1.0
        for reach in (NEARBY, NEARBY**2):
            whole = number = 0.0
            for h in range(max(g + 1 - reach, 1), min(g + 1 + reach, n)):
                if squares[h] == squares[h]:
                    whole, number = whole + squares[h] / usual, number + 1
            # A mean of squared differences has a log variance of 3 over their number.
            if number and math.log(whole / number + 1e-30) > SIGNIFICANT * math.sqrt(3 / number):
                if at - 1 <= g <= at and whole / number > rows[g, LEVEL]:
                    freedom = min(freedom, max(2 * number / 3, FEWEST_FREEDOM))
                rows[g, LEVEL] = max(rows[g, LEVEL], whole / number)
    for side in (-1, 1):
        freedom = min(freedom, _level_of_pulse(rows, at, side))
    for g in range(n):  # longer stretches have no differences, and follow the last single step
        outward, inner = (g, g - 1) if g >= at else (at - 1 - g, at - g)
        if rows[outward, SIZE] > 1:
            rows[outward, LEVEL] = rows[inner, LEVEL]
    return freedom, usual
