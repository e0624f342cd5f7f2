"""Gaps in disguise: fill values, and values that were repeated or interpolated to fill a gap.

Each series is judged by its own values alone, so no chunking or sample can change the answer.

A filled value repeats the one before, or lies on the line through its neighbours. Rounded noise
does that too, by chance. But chance makes a near miss, by one or two units of rounding, as often as
a hit. So a series was filled where its hits far outnumber its near misses.
"""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from .fill_codes import are_fill_codes, is_fill_code

_WIDTH = 256  # series that are counted together
ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a value that was once a single float
_FEWEST = 8  # true values that must remain. Fewer may be a signal without noise
_LONGEST_GAP = 8  # steps, of most gaps. Longer holds are a set point's, unless they are regular
_FAR = 5.0  # usual steps. A value that jumps so far and then stays is an outage, and is true
_CHANCE = 1e-3  # with which a series' longest run of one value may be called frozen in error


class Counts(NamedTuple):
    """Of each series, over the values that have neighbours."""

    lowest: np.ndarray
    highest: np.ndarray
    next_lowest: np.ndarray
    next_highest: np.ndarray
    unit: np.ndarray  # of rounding: the least step, or change of step, that is not 0
    steps: np.ndarray  # that are not 0
    ties: np.ndarray  # steps of 0, but for those that stay at the value 0
    near_ties: np.ndarray  # steps of one or two units
    most_ties: np.ndarray  # in a row
    on_line: np.ndarray  # values within a unit of the line through their neighbours, and no ties
    near_line: np.ndarray  # values two to four units from it
    off_line: np.ndarray  # and those that are further


class _Fillings(NamedTuple):
    is_repeated: np.ndarray
    is_frozen: np.ndarray  # in one long run, which may hide among the ties that chance gives
    is_interpolated: np.ndarray


class Gaps(NamedTuple):
    values: np.ndarray  # with NaN for them. It is the input if there are none
    fill_values: int
    filled: int
    is_filled: np.ndarray  # (series): whether it had filled values


def without_disguised_gaps(
    values: np.ndarray, elapsed: np.ndarray | None, n_bands: int = 1
) -> Gaps:
    """Find the gaps in (time and band, series) values, which have a row for each band of a step.

    `elapsed` is each step's time. Without it, only fill values are looked for.
    """
    if n_bands > 1:
        found = without_disguised_gaps(values.reshape(len(values) // n_bands, -1), elapsed)
        is_filled = np.asarray(found.is_filled.reshape(n_bands, -1).any(axis=0))
        return found._replace(values=found.values.reshape(values.shape), is_filled=is_filled)
    n_steps, n_series = values.shape
    is_filled = np.zeros(n_series, bool)
    if values.dtype.kind == "b" or n_steps < 3 or not n_series:
        return Gaps(values, 0, 0, is_filled)
    shares = _shares(np.arange(n_steps) if elapsed is None else elapsed)
    counts = counts_of(values, shares)
    suspects = _may_have_fill_values(counts)
    if elapsed is not None:
        suspects |= np.any(_fillings(counts, n_steps), axis=0)
    if not (columns := np.flatnonzero(suspects)).size:
        return Gaps(values, 0, 0, is_filled)
    series = np.ascontiguousarray(values[:, columns].T, _float_type(values.dtype))
    n_fill_values = np.zeros(len(columns), np.int64)
    n_filled = np.zeros(len(columns), np.int64)
    _drop_fill_values(series, n_fill_values)
    if elapsed is not None:
        counts = counts_of(series.T, shares) if n_fill_values.any() else _take(counts, columns)
        fillings = _fillings(counts, n_steps)
        shortest = np.where(fillings.is_repeated, 2, _shortest_frozen(counts, n_steps))
        shortest[~(fillings.is_repeated | fillings.is_frozen)] = np.inf
        units = np.where(fillings.is_interpolated, counts.unit, np.nan)
        _drop_filled(series, shares, shortest, units, np.empty(n_steps, bool), n_filled)
    changed = np.flatnonzero(n_fill_values + n_filled)
    if changed.size:
        values = values.astype(series.dtype)
        values[:, columns[changed]] = series[changed].T
        is_filled[columns] = n_filled > 0
    return Gaps(values, int(n_fill_values.sum()), int(n_filled.sum()), is_filled)


def _float_type(dtype: np.dtype) -> np.dtype:
    return np.result_type(dtype, np.float32)


def _take(counts: Counts, columns: np.ndarray) -> Counts:
    return Counts(*(part[columns] for part in counts))


def _shares(elapsed: np.ndarray) -> np.ndarray:
    """Return how far each step lies along the way from the one before to the one after."""
    shares = np.full(len(elapsed), 0.5)
    spans = elapsed[2:] - elapsed[:-2]
    np.divide(np.diff(elapsed)[:-1], spans, out=shares[1:-1], where=spans > 0)
    return shares


def counts_of(values: np.ndarray, shares: np.ndarray | None = None) -> Counts:
    """Count in (time, series) values. `shares` come from `_shares`, and by default are even."""
    dtype = _float_type(values.dtype)
    shares = np.full(len(values), 0.5, dtype) if shares is None else shares.astype(dtype)
    table = np.empty((len(Counts._fields), values.shape[1]), dtype)
    for start in range(0, values.shape[1], _WIDTH):
        tile = np.array(values[:, start : start + _WIDTH], dtype, order="C")
        table[:, start : start + _WIDTH] = _count(tile, shares, dtype.type(ROUNDING))
    return Counts(*table)


@helper
def _bend(before: float, value: float, after: float, share: float) -> float:
    """Return twice the distance from the line through the neighbours, by steps or by time."""
    by_time = abs(value - before - share * (after - before))
    by_steps = abs((after - value) - (value - before))
    return by_time + by_time if by_time + by_time < by_steps else by_steps


@kernel
def _count(values: np.ndarray, shares: np.ndarray, rounding: float) -> np.ndarray:
    """Every comparison with NaN is false, which is how gaps are passed over.

    Each loop keeps few sums and has no branch, so that the compiler can vectorise it.
    """
    n_steps, width = values.shape
    out = np.zeros((13, width), values.dtype)
    lowest = out[0]
    highest = out[1]
    next_lowest = out[2]
    next_highest = out[3]
    unit = out[4]
    steps = out[5]
    ties = out[6]
    near_ties = out[7]
    most_ties = out[8]
    on_line = out[9]
    near_line = out[10]
    off_line = out[11]
    run = out[12]
    zero = out[12, 0]
    one = out[12, 0] + np.float32(1)
    for j in range(width):
        lowest[j] = next_lowest[j] = unit[j] = np.inf
        highest[j] = next_highest[j] = -np.inf
    for t in range(n_steps):
        before = values[max(t - 1, 0)]
        row = values[t]
        after = values[min(t + 1, n_steps - 1)]
        for j in range(width):
            x = row[j]
            low = lowest[j]
            high = highest[j]
            lowest[j] = x if x < low else low
            highest[j] = x if x > high else high
        for j in range(width):
            step = abs(row[j] - before[j])
            least = unit[j]
            bend = abs((after[j] - row[j]) - (row[j] - before[j]))
            least = step if (step > zero) & (step < least) else least
            unit[j] = bend if (bend > rounding * abs(row[j])) & (bend < least) else least
    for t in range(n_steps):
        before = values[max(t - 1, 0)]
        row = values[t]
        after = values[min(t + 1, n_steps - 1)]
        share = shares[t]
        for j in range(width):
            x = row[j]
            low = next_lowest[j]
            high = next_highest[j]
            next_lowest[j] = x if (x > lowest[j]) & (x < low) else low
            next_highest[j] = x if (x < highest[j]) & (x > high) else high
        for j in range(width if t else 0):
            step = abs(row[j] - before[j])
            steps[j] += one if step > zero else zero
            near_ties[j] += one if (step > zero) & (step < unit[j] * np.float32(2.5)) else zero
        for j in range(width if t else 0):
            is_tie = (row[j] == before[j]) & (row[j] != zero)
            most = most_ties[j]
            length = (run[j] + one) * (one if is_tie else zero)
            run[j] = length
            ties[j] += one if is_tie else zero
            most_ties[j] = length if length > most else most
        for j in range(width if 0 < t < n_steps - 1 else 0):
            bend = _bend(before[j], row[j], after[j], share)
            slack = unit[j] + rounding * abs(row[j])
            moves = (row[j] != before[j]) & (row[j] != after[j])
            is_off = bend > slack * np.float32(4)
            on_line[j] += one if moves & (bend <= slack) else zero
            near_line[j] += one if (bend > slack) & ~is_off else zero
            off_line[j] += one if is_off else zero
    return out[:12]


def _may_have_fill_values(counts: Counts) -> np.ndarray:
    """Whether an extreme is a fill code, or lies further from the next values than they spread."""
    with np.errstate(invalid="ignore", over="ignore"):
        inner = counts.next_highest - counts.next_lowest
        apart = np.fmax(counts.next_lowest - counts.lowest, counts.highest - counts.next_highest)
        is_apart = (apart > inner) & (inner > 0)
    return np.asarray(is_apart | are_fill_codes(counts.lowest) | are_fill_codes(counts.highest))


def is_finely_rounded(counts: Counts) -> np.ndarray:
    """Return whether a series' noise is several units of its rounding. Else hits tell nothing."""
    return np.asarray(counts.off_line >= np.maximum(1.5 * counts.near_line, _FEWEST - 2))


def _shortest_frozen(counts: Counts, n_steps: int) -> np.ndarray:
    """Return the length from which a run of one value is no chance."""
    tie_rate = (counts.near_ties / 4 + 1) / (counts.steps + 2.0)
    return np.asarray(np.maximum(2 + np.log(_CHANCE / n_steps) / np.log(tie_rate), 4), float)


def _fillings(counts: Counts, n_steps: int) -> _Fillings:
    def has_excess(hits: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.asarray(hits > 2 * expected + 3 * np.sqrt(expected) + 3)

    is_fine = is_finely_rounded(counts)
    # Among many repeats few values are off a line, so the steps tell the rounding too.
    has_long_steps = counts.steps >= 2.5 * counts.near_ties
    return _Fillings(
        is_repeated=(is_fine | has_long_steps) & has_excess(counts.ties, counts.near_ties / 4),
        is_frozen=is_fine & (counts.most_ties + 1 >= _shortest_frozen(counts, n_steps)),
        is_interpolated=is_fine & has_excess(counts.on_line, counts.near_line / 2),
    )


@helper
def _varies(x: np.ndarray) -> bool:
    """Whether it has three different sizes, which is more than its kinds of fill value."""
    first = second = np.nan
    for value in x:
        if np.isfinite(value) and abs(value) != first and abs(value) != second:
            if second == second:
                return True
            first, second = abs(value), first
    return False


@kernel
def _drop_fill_values(series: np.ndarray, dropped: np.ndarray) -> None:
    """`series` is (series, time)."""
    for j in range(len(series)):
        x = series[j]
        low = np.inf
        high = -np.inf
        for t in range(len(x)):
            if np.isfinite(x[t]) and not is_fill_code(x[t]):
                low, high = min(low, x[t]), max(high, x[t])
        # Where all of a series is huge, and it varies, those are its true values.
        if low > high and _varies(x):
            continue
        for t in range(len(x)):
            is_far = not max(low - x[t], x[t] - high) <= (high - low) / 2 or x[t] < 0 <= low
            if np.isfinite(x[t]) and is_fill_code(x[t]) and is_far:
                x[t] = np.nan
                dropped[j] += 1
        dropped[j] += _drop_recurring(x, low)
        dropped[j] += _drop_recurring(x, high)


@routine
def _drop_recurring(x: np.ndarray, mark: float) -> int:
    """Drop an extreme that comes again and again for a step or two, far from noisy values."""
    count = runs = long_runs = length = others = moves = 0
    low = np.inf
    high = -np.inf
    last = np.nan
    for t in range(len(x)):
        length = length + 1 if x[t] == mark else 0
        count += length > 0
        runs += length == 1
        long_runs += length == 3
        if not length and np.isfinite(x[t]):
            low, high = min(low, x[t]), max(high, x[t])
            others += 1
            moves += x[t] != last
            last = x[t]
    is_noisy = moves >= max(_FEWEST, 0.8 * others) and others >= count / 2
    if not (
        runs >= max(3, 2 * long_runs) and is_noisy and max(low - mark, mark - high) > high - low
    ):
        return 0
    for t in range(len(x)):
        x[t] = np.nan if x[t] == mark else x[t]
    return count


@kernel
def _drop_filled(
    series: np.ndarray,
    shares: np.ndarray,
    shortest: np.ndarray,
    units: np.ndarray,
    marked: np.ndarray,
    dropped: np.ndarray,
) -> None:
    """Drop the runs from each series' `shortest` length on, and what is within its unit of a line.

    `series` is (series, time), and `marked` is room for one of them.
    """
    for j in range(len(series)):
        x = series[j]
        _mark_runs(x, shortest[j], marked)
        for t in range(1, len(x) - 1):
            slack = units[j] + ROUNDING * abs(x[t])
            marked[t] |= _bend(x[t - 1], x[t], x[t + 1], shares[t]) <= slack and x[t] != 0
        if _leaves_noise(x, marked):
            for t in range(len(x)):
                dropped[j] += marked[t]
                x[t] = np.nan if marked[t] else x[t]


@routine
def _mark_runs(x: np.ndarray, shortest: float, marked: np.ndarray) -> None:
    """Mark the repeats in runs of one value that are at least so long.

    A run is true if it is at 0, at the value of a run beside it, as at a detection limit, or long
    and far from the value before.
    """
    total = moves = ties = 0.0
    for t in range(1, len(x)):
        marked[t] = False
        ties += x[t] == x[t - 1]
        if abs(x[t] - x[t - 1]) > 0:
            total += abs(x[t] - x[t - 1])
            moves += 1
    marked[0] = False
    start = 0
    earlier = np.nan
    earlier_start = earlier_stop = 0
    for stop in range(1, len(x) + 1):
        if stop < len(x) and x[stop] == x[start]:
            continue
        if stop - start > 1:
            is_far = start > 0 and abs(x[start] - x[start - 1]) > _FAR * total / moves
            chance = ((ties - (stop - start - 1)) / len(x)) ** (stop - start - 1)  # of such a gap
            is_long = stop - start > _LONGEST_GAP // 2 and chance < _CHANCE
            is_true = x[start] == 0 or (is_far and is_long)
            if x[start] == earlier:
                for t in range(earlier_start, earlier_stop):
                    marked[t] = False
            elif not is_true and stop - start >= shortest:
                for t in range(start + 1, stop):
                    marked[t] = True
            earlier = x[start]
            earlier_start = start
            earlier_stop = stop
        start = stop


@routine
def _leaves_noise(x: np.ndarray, marked: np.ndarray) -> bool:
    """Whether what is not marked looks like observations, and not like the corners of a signal."""
    spacings = short = longest = 0
    shortest = len(x)
    last = -1
    for t in range(len(x) - 1):
        if np.isfinite(x[t]) and not marked[t]:
            if last >= 0:
                spacings += 1
                short += t - last <= _LONGEST_GAP
                shortest = min(shortest, t - last)
                longest = max(longest, t - last)
            last = t
    is_regular = spacings >= 1.5 * _FEWEST and 4 * shortest >= 3 * longest
    return spacings >= _FEWEST - 1 and (2 * short >= spacings + 3 or is_regular)
