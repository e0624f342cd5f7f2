"""How rough each series is from one value to the next, and how far each value lies off its path."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, subroutine
from .._tuning import NOISY_DATE, TRIM
from ..kernels.memory import empty, temporaries
from .centring import counts_of

_FEWEST_CALM = 5  # values, without which a series' noisy dates must set its path too
_WINSOR = 1.5  # scales, at which differences are capped while the scale is first sought
_WINSORISED_MEAN = 0.7393  # of a standard normal deviate's size, capped there
_SWEEPS = 3


class Roughness(NamedTuple):
    """The arrays are (band, step, series), over each date's noise, and 0 in gaps."""

    differences: np.ndarray  # from the value before, over √2
    departures: np.ndarray  # from the running median
    scale: np.ndarray  # (band, series): the differences' trimmed root mean square


def are_low_noise(variance: np.ndarray) -> np.ndarray:
    """Mark the dates that set a series' path, given each date's noise variance.

    Those beyond the last calm ones do too, or nothing could show a change there.
    """
    is_calm = variance <= NOISY_DATE
    return np.asarray(is_calm | (is_calm.cumsum() < 2) | (is_calm[::-1].cumsum()[::-1] < 2))


def roughness(
    residuals: np.ndarray, values: np.ndarray, seen: np.ndarray, variance: np.ndarray
) -> Roughness:
    """Measure the (band, step, series) `residuals` of `values`, given each date's `variance`.

    The running median is of a value and its two neighbours on each side, or one at the ends, so it
    follows three values in a row. Values on noisy dates are nobody's neighbours. So any run of
    them that lies far from the calm dates around it, as unmasked snow does, is a run of outliers.
    """
    is_calm = are_low_noise(variance)
    votes = seen
    if not is_calm.all():
        votes = np.logical_and(seen, is_calm[:, None], out=empty(seen.shape, bool))
        np.copyto(votes, seen, where=counts_of(votes) < _FEWEST_CALM)
    last_calm = np.maximum.accumulate(np.append(0, (np.arange(len(seen)) * is_calm)[:-1]))
    of_differences = (variance + np.minimum(variance[last_calm], NOISY_DATE)) ** -0.5
    factors = np.array([of_differences, variance**-0.5], np.float32)
    out = Roughness(
        differences=empty(residuals.shape, np.float32),
        departures=empty(residuals.shape, np.float32),
        scale=np.empty(residuals.shape[::2], np.float32),
    )
    for band in range(len(residuals)):
        own = Roughness(*(part[band] for part in out))
        with temporaries():
            work = empty((2, len(seen) + 1, seen.shape[1]), np.float32)
            work[:, 0] = np.nan
            _measure(residuals[band], values[band], seen, votes, factors, work, own)
    return out


@helper
def _lesser(a: float, b: float) -> float:
    return a if a < b else b


@helper
def _greater(a: float, b: float) -> float:
    return a if a > b else b


@kernel
def _measure(
    residuals: np.ndarray,
    values: np.ndarray,
    seen: np.ndarray,
    votes: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
    out: Roughness,
) -> None:
    """Fill `out` for one band. A neighbour that does not exist is NaN.

    The compiler vectorises a loop only if it is short and has few arrays.
    """
    n_steps, n_series = residuals.shape
    zero, one = np.float32(0), np.float32(1)
    differences = out.differences
    departures = out.departures
    previous, earlier = work[0], work[1]
    last_value = np.full(n_series, np.nan, np.float32)
    count = np.zeros(n_series, np.float32)
    ties = np.zeros(n_series, np.float32)
    for t in range(n_steps):
        factor = factors[0, t]
        next_previous = previous[t + 1]
        next_earlier = earlier[t + 1]
        for j in range(n_series):
            x = residuals[t, j]
            a = previous[t, j]
            next_previous[j] = x if votes[t, j] else a
        for j in range(n_series):
            a = previous[t, j]
            b = earlier[t, j]
            next_earlier[j] = a if votes[t, j] else b
        for j in range(n_series):
            difference = (residuals[t, j] - previous[t, j]) * factor
            exists = seen[t, j] & (difference == difference)
            differences[t, j] = difference if exists else zero
            count[j] += one if exists else zero
        for j in range(n_series):
            value = values[t, j]
            last = last_value[j]
            ties[j] += one if seen[t, j] & (value == last) else zero
            last_value[j] = value if votes[t, j] else last
    following = np.full(n_series, np.nan, np.float32)
    later = np.full(n_series, np.nan, np.float32)
    lows, highs = np.empty(n_series, np.float32), np.empty(n_series, np.float32)
    for t in range(n_steps - 1, -1, -1):
        factor = factors[1, t]
        for j in range(n_series):
            a = previous[t, j]
            b = earlier[t, j]
            c = following[j]
            d = later[j]
            of_five = _greater(_lesser(a, b), _lesser(c, d))
            of_three = a if a == a else d
            lows[j] = of_five if (b == b) & (d == d) else of_three
        for j in range(n_series):
            a = previous[t, j]
            b = earlier[t, j]
            c = following[j]
            d = later[j]
            of_five = _lesser(_greater(a, b), _greater(c, d))
            of_three = c if c == c else b
            highs[j] = of_five if (b == b) & (d == d) else of_three
        for j in range(n_series):
            x = residuals[t, j]
            low = lows[j]
            high = highs[j]
            median = _greater(_lesser(low, high), _lesser(_greater(low, high), x))
            departure = (x - median) * factor
            departures[t, j] = departure if seen[t, j] & (low == low) & (high == high) else zero
        for j in range(n_series):
            x = residuals[t, j]
            c = following[j]
            d = later[j]
            following[j] = x if votes[t, j] else c
            later[j] = c if votes[t, j] else d
    _set_scales(differences, count, ties, out.scale)


@subroutine
def _set_scales(
    differences: np.ndarray, count: np.ndarray, ties: np.ndarray, scale: np.ndarray
) -> None:
    """A winsorised mean size finds the bulk, and a trimmed mean square then measures it.

    Tied values are left out of the first, which would otherwise shrink to 0 in coarse counts.
    """
    n_steps, n_series = differences.shape
    zero, one = np.float32(0), np.float32(1)
    limit = np.full(n_series, np.inf, np.float32)
    total = np.empty(n_series, np.float32)
    for _ in range(_SWEEPS + 1):
        total[:] = 0
        for t in range(n_steps):
            for j in range(n_series):
                total[j] += min(abs(differences[t, j]), limit[j])
        for j in range(n_series):
            limit[j] = total[j] / max(count[j] - ties[j], one) * (_WINSOR / _WINSORISED_MEAN)
    total[:] = 0
    for t in range(n_steps):
        for j in range(n_series):
            difference = differences[t, j]
            is_within = abs(difference) <= limit[j] * np.float32(TRIM / _WINSOR)
            total[j] += difference * difference if is_within else zero
            count[j] -= zero if is_within else one
    for j in range(n_series):
        scale[j] = np.sqrt(total[j] / max(count[j], one))
