"""One series' evidence for a change, averaged over many models of its noise (14), (15).

The models are white noise plus one of: AR(1), a random walk, a slope, or a slope that wanders.
Each is fitted by a Kalman filter, sixteen at once.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..._jit import helper, kernel, subroutine
from ..._tuning import NEARBY, SIGNIFICANT, TRANSITION_COST, TRANSITIONS, TRIM, WALK_ODDS
from ...kernels.elementary import log
from ...kernels.lanes import LANES, double, get, put, single
from ...kernels.tails import student_tail
from .dependence import sum_variance
from .noise import lookup

_DIFFUSE = 1e7  # a variance that stands for no knowledge, in units of the noise's
_FEWEST_FREEDOM = 3
# Columns of the table of models, and of the table of stretches.
_WHITE, _PHI, _RED, _WALK, _SLOPE, _BEND = range(6)
_VALUE, _VARIANCE, _LEVEL, _TIME, _SIZE, _REGRESSOR, _JUMP = range(7)


class Projections(NamedTuple):
    """A row for each."""

    sums: np.ndarray  # from `kernels.projection`
    grids: np.ndarray
    is_edge: np.ndarray  # where a grid meets a candidate change
    triples: np.ndarray
    parts: np.ndarray  # 0 for a jump and 1 for a bend
    bias: np.ndarray  # the share of the change that choosing the direction has made
    bias_variance: np.ndarray
    rivals: np.ndarray  # multiplies the p-value of the stationary models but white noise


@functools.lru_cache(maxsize=32)
def _models(octaves: int) -> tuple[np.ndarray, np.ndarray]:
    """For series of up to 2^octaves steps: (group, column, lane); and AR(1)'s standard deviation
    of a mean of 1, 2, 4… values, as (group, octave, lane)."""
    rows: list[tuple[float, ...]] = [(1, 0, 0, 0, 0, 0), (1, 0, 0, 0, 1, 0)]
    for memory in 2.0 ** np.arange(1, 8):
        phi = (memory - 1) / (memory + 1)
        rows += [(1 - share, phi, share, 0, 0, 0) for share in (0.2, 0.5, 0.8, 0.95, 1)]
        rows += [(0, phi, 1, 0, 1, 0)]
    # The lengths at which a random walk, or a wandering slope, overtakes the white noise.
    rows += [(1, 0, 0, length**-2, 0, 0) for length in np.geomspace(0.1, 2.0 ** (octaves - 3), 6)]
    rows += [(1, 0, 0, length**-2, 1, 0) for length in (0.1, 1, 4)]
    n_bends = 4 * LANES - len(rows)
    rows += [(1, 0, 0, 0, 1, h**-4) for h in np.geomspace(0.5, 2.0 ** (octaves - 2), n_bends)]
    models = np.array(rows, float).reshape(-1, LANES, 6).transpose(0, 2, 1)
    lengths = 2.0 ** np.arange(octaves + 2)[:, None]
    deviations = np.sqrt(sum_variance(models[:, None, _PHI], lengths) / lengths)
    return np.ascontiguousarray(models), deviations


class Prior(NamedTuple):
    odds: float  # against white noise
    neglected: float  # the share of the posterior whose models may be left out


def log_p_values(
    asked: Projections, clock: np.ndarray, curve: np.ndarray, has_slopes: bool, prior: Prior
) -> np.ndarray:
    """-log10 of each projection's p-value. `curve` is the panel's variance of sums."""
    out, spans = np.empty(len(asked.sums)), asked.grids[:, -1] - asked.grids[:, 0]
    octaves = np.maximum(np.ceil(np.log2(spans)), 4).astype(int)
    for octave in np.unique(octaves).tolist():
        at = np.flatnonzero(octaves == octave)
        some = Projections(*(array[at] for array in asked))
        out[at] = _log_p_values(some, clock, curve, has_slopes, prior, *_models(octave))
    return out


@kernel
def _log_p_values(
    asked: Projections,
    clock: np.ndarray,
    curve: np.ndarray,
    has_slopes: bool,
    prior: Prior,
    models: np.ndarray,
    deviations: np.ndarray,
) -> np.ndarray:
    out = np.zeros(len(asked.sums))
    for i in range(len(out)):
        triple, part, bias = asked.triples[i], asked.parts[i], asked.bias[i]
        rows, ends, at = _stretches(
            asked.sums[i], asked.grids[i], asked.is_edge[i], triple, part, clock
        )
        if not 0 < at < len(rows):
            continue
        if bias > 0:
            _subtract_bias(rows, ends, triple, bias, curve, has_slopes)
        scale = 1.0
        for gap in TRANSITIONS:
            if gap and not _leave_out(rows, at, gap):
                break
            level_freedom, rescaled = _standardise(rows, at)
            scale *= rescaled
            test = (
                at,
                part,
                has_slopes,
                level_freedom,
                asked.bias_variance[i] / scale,
                asked.rivals[i],
            )
            found = _least_evidence(rows, test, prior, models, deviations)
            out[i] = max(out[i], found - TRANSITION_COST * (gap > 0))
    return out


@helper
def _leave_out(rows: np.ndarray, at: int, gap: int) -> bool:
    """A change may take a few steps: the `gap` values on each side of an edge belong to neither.

    Returns whether the change at `at` has room for that, with enough values left to show
    the noise on each side.
    """
    has_room, room = False, gap + NEARBY
    for edge in range(room + 1, len(rows) - room):
        if edge == at or (rows[edge, _JUMP] > 0 and rows[edge, _SIZE] == 1):
            others = 0
            for g in range(edge - room, edge + room + 1):
                others += g != edge and (rows[g, _JUMP] > 0 or g == at)
            before, after = rows[edge - gap - 1, _VALUE], rows[edge + gap, _VALUE]
            for g in range(edge - gap, edge + gap):  # a value beyond both sides is no transition
                others += abs(2 * rows[g, _VALUE] - before - after) > 1.5 * abs(after - before)
            for g in range(edge - gap, edge + gap):
                rows[g, _VARIANCE] = rows[g, _VARIANCE] if others else -1.0
            has_room |= edge == at and not others
    return has_room


@subroutine
def _stretches(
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
            rows[number, _VALUE], rows[number, _VARIANCE] = (
                sums[0, g] / sums[1, g],
                most / sums[1, g],
            )
            rows[number, _TIME], rows[number, _SIZE] = time, stop - first
            rows[number, _REGRESSOR] = (first >= v) * (time if part else 1.0)
            rows[number, _JUMP] = jump * (number > 0)
            ends[number, 0], ends[number, 1] = first, stop
            number, jump, at = number + 1, 0, at + (first < v)
    return rows[:number], ends, at


@subroutine
def _subtract_bias(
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
            weight, time, x = rows[g, _SIZE], rows[g, _TIME], rows[g, _REGRESSOR]
            size, times, squares = size + weight, times + weight * time, squares + weight * time**2
            sums, products = sums + weight * x, products + weight * x * time
    slope = (products - sums * times / size) / (squares - times**2 / size + 1e-9) * has_slopes
    contrast, shape = np.zeros(len(rows)), np.zeros(len(rows))
    for g in range(len(rows)):
        if triple[0] <= ends[g, 0] < triple[2]:
            contrast[g] = (
                rows[g, _REGRESSOR] - (sums + slope * (rows[g, _TIME] * size - times)) / size
            )
    # Summed by parts, only the edges at which the contrast changes count.
    for h in range(len(rows) + 1):
        rise = (contrast[h] if h < len(rows) else 0.0) - (contrast[h - 1] if h else 0.0)
        if abs(rise) > 1e-9:
            edge = ends[h, 0] if h < len(rows) else ends[h - 1, 1]
            for g in range(len(rows)):
                near, far = abs(ends[g, 0] - edge), abs(ends[g, 1] - edge)
                shape[g] += (
                    rise * (far * lookup(curve, far) - near * lookup(curve, near)) / rows[g, _SIZE]
                )
    along = own = 0.0
    for g in range(len(rows)):
        along += rows[g, _SIZE] * contrast[g] * shape[g]
        own += rows[g, _SIZE] * contrast[g] ** 2
    for g in range(len(rows) if along > 0 else 0):
        rows[g, _VALUE] -= bias * shape[g] * own / along


@helper
def _level_of_pulse(rows: np.ndarray, at: int, side: int) -> float:
    """A few outliers in a row pass for a short segment, unless it is judged by its own scatter.

    Raises the level of such a segment on one `side` of the change, and returns its degrees of
    freedom with those of a prior, as in a moderated t-test.
    """
    first, stop = (at, at + 1) if side > 0 else (at - 1, at)
    while side > 0 and stop < len(rows) and not rows[stop, _JUMP]:
        stop += 1
    while side < 0 and first > 0 and not rows[first, _JUMP]:
        first -= 1
    if not 1 < stop - first <= 2 * NEARBY:
        return np.inf
    weight = whole = squares = 0.0
    for g in range(first, stop):
        if rows[g, _VARIANCE] > 0:
            value, precision = rows[g, _VALUE], 1 / rows[g, _VARIANCE]
            weight, whole = weight + precision, whole + precision * value
            squares += precision * value**2
    level = (squares - whole**2 / weight) / (stop - first - 1)
    for g in range(first, stop):
        rows[g, _LEVEL] = max(rows[g, _LEVEL], level)
    return stop - first - 1.0 + NEARBY


@subroutine
def _standardise(rows: np.ndarray, at: int) -> tuple[float, float]:
    """Equation (14): scale the values by their differences, and find each stretch's noise level.

    Returns the degrees of freedom of the level at the change, which are finite only in a noisy
    stretch; and the variance that the values were divided by.
    """
    n, squares = len(rows), np.full(len(rows), np.nan)
    for g in range(1, n):
        is_single = rows[g, _SIZE] + rows[g - 1, _SIZE] == 2
        if (
            g != at
            and rows[g, _JUMP] == 0
            and is_single
            and min(rows[g, _VARIANCE], rows[g - 1, _VARIANCE]) > 0
        ):
            difference = rows[g, _VALUE] - rows[g - 1, _VALUE]
            squares[g] = difference**2 / (rows[g, _VARIANCE] + rows[g - 1, _VARIANCE])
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
        value = rows[g, _VALUE]
        if is_alone and (value - rows[g - 1, _VALUE]) * (value - rows[g + 1, _VALUE]) > 0:
            rows[g, _VARIANCE] *= 2 * lesser
            squares[g] = squares[g + 1] = np.nan
    first, freedom = rows[at, _VALUE], np.inf
    for g in range(n):
        rows[g, _VALUE], rows[g, _LEVEL] = (rows[g, _VALUE] - first) / math.sqrt(usual), 1.0
        for reach in (NEARBY, NEARBY**2):
            whole = number = 0.0
            for h in range(max(g + 1 - reach, 1), min(g + 1 + reach, n)):
                if squares[h] == squares[h]:
                    whole, number = whole + squares[h] / usual, number + 1
            # A mean of squared differences has a log variance of 3 over their number.
            if number and math.log(whole / number + 1e-30) > SIGNIFICANT * math.sqrt(3 / number):
                if at - 1 <= g <= at and whole / number > rows[g, _LEVEL]:
                    freedom = min(freedom, max(2 * number / 3, _FEWEST_FREEDOM))
                rows[g, _LEVEL] = max(rows[g, _LEVEL], whole / number)
    for side in (-1, 1):
        freedom = min(freedom, _level_of_pulse(rows, at, side))
    for g in range(n):  # longer stretches have no differences, and follow the last single step
        outward, inner = (g, g - 1) if g >= at else (at - 1 - g, at - g)
        if rows[outward, _SIZE] > 1:
            rows[outward, _LEVEL] = rows[inner, _LEVEL]
    return freedom, usual


@helper
def _filter(
    rows: np.ndarray,
    at: int,
    part: int,
    has_slopes: bool,
    model: np.ndarray,
    deviations: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the values and the regressor. The state is a level, a slope and an AR(1) term.

    `out` gets their whitened products, the same over single steps alone, and the log determinant.
    """
    white, phi, red = get(model, _WHITE) + 1e-6, get(model, _PHI), get(model, _RED)
    walk, bend = get(model, _WALK), get(model, _BEND)
    span = rows[len(rows) - 1, _TIME] - rows[0, _TIME]
    free_slope = double(1) if has_slopes else get(model, _SLOPE)
    zero = double(0)
    ll, ls, la, ss, sa, aa = (
        double(_DIFFUSE),
        zero,
        zero,
        free_slope * (_DIFFUSE / span**2),
        zero,
        red,
    )
    y_l = y_s = y_a = x_l = x_s = x_a = yy = xy = xx = zero
    determinant, near = zero, (zero, zero, zero)
    for g in range(len(rows)):
        level = rows[g, _LEVEL]
        if g:
            lag = rows[g, _TIME] - rows[g - 1, _TIME]
            decay = phi
            for _ in range(min(int((rows[g, _SIZE] + rows[g - 1, _SIZE]) / 2), 256) - 1):
                decay = decay * phi
            y_l, x_l, y_a, x_a = y_l + y_s * lag, x_l + x_s * lag, y_a * decay, x_a * decay
            ll += ls * (2 * lag) + ss * lag**2 + (walk * lag + bend * (lag**3 / 3)) * level
            ls += ss * lag + bend * (lag**2 / 2 * level)
            la, sa, ss = (la + sa * lag) * decay, sa * decay, ss + bend * (lag * level)
            aa = aa * decay * decay + red * (1 - decay * decay) * level
            is_free = rows[g, _JUMP] > 0
            if is_free or (g == at and part == 1):
                ll += _DIFFUSE
            if has_slopes and (is_free or (g == at and part == 0)):
                ss += _DIFFUSE / span**2
        if rows[g, _VARIANCE] < 0:
            continue
        loading = get(deviations, int(math.log2(rows[g, _SIZE]) + 0.5))
        k_l, k_s, k_a = ll + la * loading, ls + sa * loading, la + aa * loading
        # Where few series are seen, even a model without white noise has some.
        extra = max(rows[g, _VARIANCE] - 1 / rows[g, _SIZE], 0.0)
        variance = k_l + k_a * loading + (white * (1 / rows[g, _SIZE]) + extra) * level
        inverse = 1 / variance
        y, x = rows[g, _VALUE] - y_l - y_a * loading, rows[g, _REGRESSOR] - x_l - x_a * loading
        yy, xy, xx = yy + y * y * inverse, xy + x * y * inverse, xx + x * x * inverse
        if rows[g, _SIZE] == 1:
            near = near[0] + y * y * inverse, near[1] + x * y * inverse, near[2] + x * x * inverse
        y, x = y * inverse, x * inverse
        y_l, y_s, y_a = y_l + k_l * y, y_s + k_s * y, y_a + k_a * y
        x_l, x_s, x_a = x_l + k_l * x, x_s + k_s * x, x_a + k_a * x
        ll, ls, la = ll - k_l * k_l * inverse, ls - k_l * k_s * inverse, la - k_l * k_a * inverse
        ss, sa, aa = ss - k_s * k_s * inverse, sa - k_s * k_a * inverse, aa - k_a * k_a * inverse
        determinant += double(log(single(variance)))
    for row, value in enumerate((yy, xy, xx, near[0], near[1], near[2], determinant)):
        put(out, row, value)


@subroutine
def _least_evidence(
    rows: np.ndarray, test: tuple, prior: Prior, models: np.ndarray, deviations: np.ndarray
) -> float:
    """Equation (15): the largest p-value among the models that hold nearly all of the posterior.

    The model is the same for every test of the search, so the chance of having left out the true
    one is paid once, and not for each test (Berger and Boos).
    """
    at, part, has_slopes, level_freedom, bias_variance, rivals = test
    singles = 0
    freedom = near_freedom = -2.0 - 2 * has_slopes
    for g in range(len(rows)):
        gained = (rows[g, _VARIANCE] > 0) - (1 + has_slopes) * rows[g, _JUMP]
        freedom, near_freedom = freedom + gained, near_freedom + gained * (rows[g, _SIZE] == 1)
        singles += rows[g, _SIZE] == 1 and rows[g, _VARIANCE] > 0
    if near_freedom < max(_FEWEST_FREEDOM, singles / 2):  # the edges leave too little to judge by
        return np.inf
    n_models, fitted = len(models) * LANES, np.empty((7, LANES))
    log_weights, log_p, best = np.empty(n_models), np.empty(n_models), -np.inf
    for group in range(len(models)):
        _filter(rows, at, part, has_slopes, models[group], deviations[group], fitted)
        for lane in range(LANES):
            k, yy, xy, xx = group * LANES + lane, fitted[0, lane], fitted[1, lane], fitted[2, lane]
            size = xy / xx
            residual = max(yy - size * xy, 1e-12 * yy, 1e-6)
            weight = -(freedom * math.log(residual) + fitted[6, lane] + math.log(xx)) / 2
            if models[group, _SLOPE, lane] and not has_slopes:
                weight += math.log(_DIFFUSE / TRIM**2) / 2  # its prior is a few scales, not diffuse
            is_walk = models[group, _WALK, lane] > 0 or models[group, _BEND, lane] > 0
            if is_walk:
                weight += math.log(WALK_ODDS)
            log_weights[k] = weight + (math.log(prior.odds / (n_models - 1)) if k else 0.0)
            best = max(best, log_weights[k])
            # The noise may be less far from the change, where its level is not known.
            near = fitted[3, lane] - 2 * size * fitted[4, lane] + size**2 * fitted[5, lane]
            variance = max(residual / freedom, near / near_freedom) / xx + bias_variance
            square = max(size, 0.0) ** 2 / variance
            log_p[k] = student_tail(square, min(freedom, level_freedom))
            # A series is chosen for its CUSUM, which says nothing of a walk's step at one date.
            log_p[k] -= math.log10(rivals) if k and not is_walk else 0.0
    for k in range(n_models):
        log_weights[k] = math.exp(log_weights[k] - best)
    return _quantile(log_p, log_weights, prior.neglected / rivals)


@helper
def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The least value that has more than `share` of the weight at or below it."""
    whole, found = 0.0, np.inf
    for weight in weights:
        whole += weight
    for value in values:
        below = 0.0
        for k in range(len(values)):
            below += weights[k] * (values[k] <= value)
        found = min(found, value) if below > share * whole else found
    return found
