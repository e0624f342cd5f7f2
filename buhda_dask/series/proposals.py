"""A series' best further change: found in outline at every place, and then moved until it fits."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, routine
from .._tuning import MOST_VARIANCE, PROMISE
from ..forms import NO_CHANGE
from .changes import Change
from .columns import Times, cost_of
from .fit import Fit, gain_of

_BRIEFEST_RECOVERY = 3.0  # mean steps
_LONGEST_SPIKE = 3  # values. So few are outliers, as the default `min_size` has it, and no pulse
_FINEST_RATIO = 1.2  # between two time constants of recovery that are told apart


class Places(NamedTuple):
    """Where a further change may lie. Rows are for changes of the level, and of the season."""

    last_stop: np.ndarray  # (2, value): of a change that starts there; -1 where none may
    cost: np.ndarray  # (value): of starting there


class Proposal(NamedTuple):
    change: Change
    score: float  # the gain in log likelihood, less the cost
    gain: float  # the fall in the sum of squares


class Outline(NamedTuple):
    """A stretch of values whose residuals stand out."""

    first: int
    last: int  # one past its end
    square: float  # of its z score


class Context(NamedTuple):
    fit: Fit
    times: Times
    forms: np.ndarray
    places: Places
    work: np.ndarray  # (component + 3, value + 1)


@routine
def open_places(places: Places, cycles: np.ndarray, min_size: int) -> None:
    """Allow changes wherever they keep `min_size` values from the ends.

    The season shows only in a whole cycle, so its changes keep that far from them.
    """
    size = len(cycles)
    for i in range(size):
        is_free = min_size <= i <= size - min_size and places.cost[i] < np.inf
        is_inner = cycles[0] + 1 <= cycles[i] <= cycles[-1] - 1
        places.last_stop[0, i] = size - 1 if is_free else -1
        places.last_stop[1, i] = size - 1 if is_free and is_inner else -1


@routine
def close_places(
    places: Places, change: Change, is_seasonal: bool, cycles: np.ndarray, min_size: int
) -> None:
    """Keep further changes as far from this one as from the ends.

    But the season and the level may change together, as in a clearing.
    """
    last_stop = places.last_stop[int(is_seasonal)]
    for i in range(min(change.stop + min_size, len(cycles))):
        last_stop[i] = min(last_stop[i], change.start - min_size)
    for i in range(len(cycles) * is_seasonal):
        if abs(cycles[i] - cycles[change.start]) < 1:
            last_stop[i] = -1


@routine
def best_change(context: Context) -> Proposal:
    """Return the change that would add most to the criterion under the fit's noise.

    Each form starts from the outlines that suit it. Only those that promise are moved.
    """
    fit = context.fit
    forms = context.forms
    sums = context.work[2:]
    lasting = _lasting_outline(context)
    passing = _passing_outline(context, sums)
    seasonal = _seasonal_outline(context, sums)
    clearest = max(lasting.square, passing.square, seasonal.square)
    variance = min(fit.squares / fit.freedom, MOST_VARIANCE)
    nothing = Proposal(Change(0, 0, NO_CHANGE, 0.0), -np.inf, 0.0)
    best = nothing
    largest = 0.0
    for form in range(len(forms)):
        least = PROMISE * max(clearest, 2 * forms[form]["cost"] * variance)
        is_seasonal = forms[form]["is_seasonal"]
        step = seasonal if is_seasonal else lasting
        guess = nothing
        if step.square > least and not forms[form]["heals"]:
            guess = _centred(context, form, step.first, guess)
        if passing.square > least and not is_seasonal:
            guess = _spanning(context, form, passing, guess)
        # The likelier forms come first, and a later one must fit about as well.
        if guess.gain > largest * 0.97:
            best = _better(best, _climbed(context, guess))
            largest = max(largest, guess.gain)
    # A pulse takes two jumps, of which neither pays alone. So the first scores half of their gain.
    is_pulse = best.score < 0 and passing.last - passing.first > _LONGEST_SPIKE
    for form in range(len(forms) if is_pulse else 0):
        score = passing.square / variance / 4 - forms[form]["cost"]
        if score > 0 and not (forms[form]["longest"] or forms[form]["is_seasonal"]):
            jump = Change(passing.first, passing.first, form, 0.0)
            change, _, gain = _tried(context, jump, nothing)
            best = best if change.form == NO_CHANGE else Proposal(change, score, gain)
    return best


@routine
def _lasting_outline(context: Context) -> Outline:
    """Return the best step in the innovations. Under white noise that is the best jump."""
    fit = context.fit
    size = fit.residuals.shape[1]
    information, squares = context.work[0, :size], context.work[1, :size]
    total = 0.0
    for i in range(size - 1, -1, -1):
        total += fit.filter[0, i] ** 2
        information[i] = total
        squares[i] = 0.0
    for row in range(len(fit.basis)):
        total = 0.0
        for i in range(size - 1, -1, -1):
            total += fit.filter[0, i] * fit.basis[row, i]
            information[i] -= total * total
    for component in range(len(fit.residuals)):
        total = 0.0
        for i in range(size - 1, -1, -1):
            total += fit.filter[0, i] * fit.residuals[component, i]
            squares[i] += total * total
    for i in range(size):
        squares[i] /= max(information[i], 0.01)
    return _clearest(squares, context.places, 0, 0, Outline(0, 0, 0.0))


@routine
def _set_running_sums(fit: Fit, carrier: np.ndarray, sums: np.ndarray) -> None:
    """Fill the (component + 1, value + 1) running sums of the innovations times `carrier`.

    The last row has their variance.
    """
    n_components, size = fit.residuals.shape
    for row in range(n_components + 1):
        factor = fit.residuals[row] if row < n_components else fit.filter[0]
        total = sums[row, 0] = 0.0
        for i in range(size):
            weight = fit.filter[0, i] * carrier[i]
            total += weight * factor[i] * (1.0 if row < n_components else carrier[i])
            sums[row, i + 1] = total


@routine
def _add_squares(sums: np.ndarray, length: int, squares: np.ndarray) -> None:
    """Add the z² of the stretch of `length` values from each on, against all the rest.

    A length of 0 stands for all the values before each.
    """
    whole = 1 / (sums[-1, -1] + 1e-9)
    for row in range(len(sums) - 1):
        ends, variances = sums[row, length:], sums[-1, length:]
        starts, known = sums[row], sums[-1]
        share = 1.0 if length else 0.0
        for i in range(len(squares)):
            inside = variances[i] - share * known[i]
            squares[i] += (ends[i] - share * starts[i]) ** 2 / (
                inside * (1 - inside * whole) + 0.01
            )


@helper
def _clearest(squares: np.ndarray, places: Places, row: int, length: int, best: Outline) -> Outline:
    """Return the stretch with the largest of the `squares` where a change may start, or `best`."""
    for i in range(len(squares)):
        square = squares[i] - 2 * places.cost[i]
        if square > best.square and places.last_stop[row, i] >= i:
            best = Outline(i, i + length, square)
    return best


@routine
def _passing_outline(context: Context, sums: np.ndarray) -> Outline:
    """Return the best short stretch. In slow noise, a jump shows as one of a single innovation."""
    size = len(context.times.time)
    ones = context.work[1]
    for i in range(size):
        ones[i] = 1.0
    _set_running_sums(context.fit, ones, sums)
    best = Outline(0, 0, 0.0)
    length = 1
    while length <= max(size // 3, 1):
        squares = context.work[0, : size - length + 1]
        squares[:] = 0.0
        _add_squares(sums, length, squares)
        best = _clearest(squares, context.places, 0, length, best)
        length = max(2 * length, 3)
    return best


@routine
def _seasonal_outline(context: Context, sums: np.ndarray) -> Outline:
    """Return the best step in the innovations' first harmonic."""
    squares = context.work[0, :-1]
    squares[:] = 0.0
    for wave in range(2):
        _set_running_sums(context.fit, context.times.waves[wave], sums)
        _add_squares(sums, 0, squares)
    return _clearest(squares, context.places, 1, 0, Outline(0, 0, 0.0))


@helper
def _longest(context: Context, form: int) -> int:
    share = context.forms[form]["longest"]
    return max(int(share * len(context.times.time)), int(context.forms[form]["shortest"]))


@helper
def _better(first: Proposal, second: Proposal) -> Proposal:
    return second if second.score > first.score + 1e-9 else first


@routine
def _tried(context: Context, change: Change, best: Proposal) -> Proposal:
    """Return the proposal of `change` if it is allowed and better than `best`, or else `best`."""
    fit, times, forms, places, work = context
    if forms[change.form]["must_bend"]:
        change = Change(change.start, change.stop, change.form, np.inf)
    size = len(times.time)
    duration = change.stop - change.start + 1
    if not (
        0 <= change.start < size
        and forms[change.form]["shortest"] <= duration <= _longest(context, change.form)
        and change.stop <= places.last_stop[int(forms[change.form]["is_seasonal"]), change.start]
    ):
        return best
    cost = cost_of(forms, change) + places.cost[change.start]
    if math.isinf(cost):
        return best
    gain = gain_of(fit, times, forms, change, work)
    left = max(fit.squares - gain.whole, 1e-9 * fit.squares)
    # The slope after a change is cheap only because the change itself is clear.
    if change.recovery > 0 and gain.of_size * fit.freedom < forms[change.form]["cost"] * left:
        return best
    score = fit.freedom / 2 * math.log(fit.squares / left) - cost
    return _better(best, Proposal(change, score, gain.whole))


@routine
def _centred(context: Context, form: int, middle: int, best: Proposal) -> Proposal:
    """Try the form about a step, with durations in ratios of 3."""
    duration = context.forms[form]["shortest"]
    while duration <= _longest(context, form):
        start = middle - (duration - 1) // 2
        best = _tried(context, Change(start, start + duration - 1, form, 0.0), best)
        duration *= 3
    return best


@routine
def _spanning(context: Context, form: int, outline: Outline, best: Proposal) -> Proposal:
    """Try the form across a short stretch, or at its start with a recovery across it."""
    length = outline.last - outline.first
    duration = min(max(length + 1, context.forms[form]["shortest"]), _longest(context, form))
    stop = outline.first + duration - 1
    best = _tried(context, Change(outline.first, stop, form, 0.0), best)
    recovery = max(float(length), _BRIEFEST_RECOVERY)
    return _tried(context, Change(outline.first, stop, form, recovery), best)


@routine
def _climbed(context: Context, best: Proposal) -> Proposal:
    """Move the change's two ends and its recovery while that pays, by ever smaller moves."""
    slowest = max(context.times.span / 2, _BRIEFEST_RECOVERY)
    stride = max((best.change.stop - best.change.start) // 3, 1)
    if context.forms[best.change.form]["must_bend"]:  # a bend may lie far from any outline
        stride = max(len(context.times.time) // 8, 1)
    ratio = 2.0
    while True:
        before = best
        for move in (-stride, stride):
            for of_start, of_stop in ((1, 1), (1, 0), (0, 1)):
                start, stop, form, recovery = best.change
                moved = Change(start + of_start * move, stop + of_stop * move, form, recovery)
                if moved != before.change:
                    best = _tried(context, moved, best)
        start, stop, form, recovery = best.change
        is_fading = 0 < recovery < np.inf
        if is_fading:
            others = (recovery / ratio, recovery * ratio)
        else:
            others = (np.inf if recovery == 0 else 0.0, slowest / 4)
        for other in others:
            if other > slowest:
                other = np.inf
            elif other < _BRIEFEST_RECOVERY:
                other = 0.0
            best = _tried(context, Change(start, stop, form, other), best)
        if best.score == before.score:
            if stride == 1 and (ratio < _FINEST_RATIO or not is_fading):
                return best
            stride = max(stride // 2, 1)
            ratio = math.sqrt(ratio) if is_fading else ratio
