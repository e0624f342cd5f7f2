"""How one series' noise varies in time: spikes, noisy stretches and slow trends. Equation (14)."""

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from .._tuning import MEDIAN_SQUARE, NEARBY, SIGNIFICANT, TRIM
from ..kernels.spikes import MAX_REACH

_SHORT, _LONG = 2 * NEARBY - 1, 2 * NEARBY**2 + 1  # values in a local mean
_SCATTER = 4  # the variance of a log mean of squared second differences, times their number
_TIE = 1e-8  # of the mean square: float32's rounding


def noise_levels(
    values: np.ndarray, variance: np.ndarray, cuts: np.ndarray, min_size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each value's noise level against the usual, and its further white variance, for `grams`.

    `variance` is what gaps alone give each value. The mean may jump at the `cuts`. Levels come
    from second differences, which a ramp leaves alone.
    """
    n, extra = len(values), variance - 1
    is_cut, lengths = np.isin(np.arange(1, n), cuts), np.diff(np.union1d(cuts, [0, n]))
    counts = ~(is_cut[1:] | is_cut[:-1])
    if n < 2 * NEARBY or counts.sum() < NEARBY:
        return np.ones(n), extra
    squares = np.diff(values, 2) ** 2 / np.convolve(variance, [1, 4, 1], "valid")
    squares /= _trimmed_mean(squares[counts])
    if reach := min(min_size - 1, MAX_REACH):
        spikes = _spikes(values, variance, is_cut, reach)
        # A spike in or beside a short segment may be of a haze that made the segment too.
        is_odd = (spikes > 0) * 1 + (lengths <= _SHORT).repeat(lengths)
        is_lone = (spikes > 0) & (np.convolve(is_odd, np.ones(_SHORT), "same") < 2)
        counts &= np.convolve(is_lone, np.ones(3), "valid") == 0
        extra = extra + spikes * variance
    level = _levels(
        np.concatenate([[0], squares * counts, [0]]), np.concatenate([[0.0], counts, [0]])
    )
    level *= (1 + 2 * (NEARBY / np.maximum(lengths, NEARBY)) ** 2).repeat(lengths)
    return level, np.maximum(extra, (variance - 1) * level)


def _spikes(values: np.ndarray, variance: np.ndarray, is_cut: np.ndarray, reach: int) -> np.ndarray:
    """The squared distance from the running median, in local noise scales; 0 unless it is far."""
    steps = np.diff(values) ** 2 / (variance[1:] + variance[:-1])
    local = (
        median_filter(np.append(steps, steps[-1]), _LONG // 2 + 1, mode="mirror") / MEDIAN_SQUARE
    )
    distance = values - median_filter(values, 2 * reach + 1, mode="mirror")
    squares = distance**2 / variance / np.maximum(local, _trimmed_mean(steps[~is_cut]))
    return np.where(squares > TRIM**2, squares, 0)


def _levels(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A slow level if any stretch is clearly off the usual, raised where a short one is noisy."""
    level, error = _local_means(squares, counts, _LONG)
    if (abs(np.log(level)) > TRIM * error).any() or _long_stretches_differ(squares, counts):
        ceiling = TRIM**2 * median_filter(level, 2 * _LONG - 1, mode="nearest")
        level = _local_means(np.minimum(squares, ceiling), counts, _LONG)[0]
    else:
        level = np.ones(len(level))
    short, error = _local_means(squares, counts, _SHORT)
    raised = np.where(np.log(short / level) > SIGNIFICANT * error, short * np.exp(error), 0)
    return np.asarray(np.maximum(level, maximum_filter1d(raised, 3)))


def _long_stretches_differ(squares: np.ndarray, counts: np.ndarray) -> bool:
    """Where the noise changes for good, the usual level lies between, and is near to both."""
    level, error = _local_means(squares, counts, 2 * _LONG - 1)
    margin = TRIM * error / np.sqrt(2)
    return bool((np.log(level) - margin).max() > (np.log(level) + margin).min())


def _local_means(
    squares: np.ndarray, counts: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """And the standard errors of their logs. A tenth of a usual value keeps them off 0."""
    number, total = abs(uniform_filter1d([counts, squares], width, mode="constant")) * width + 0.1
    return total / number, np.sqrt(_SCATTER / number)


def _trimmed_mean(squares: np.ndarray) -> float:
    """Ties do not set the limit, or each sweep would trim more of a series that is mostly zeros."""
    is_kept, moves = np.ones(len(squares), bool), squares > _TIE * squares.mean()
    for _ in range(NEARBY if moves.any() else 0):
        is_kept = squares <= squares[is_kept & moves].mean() * TRIM**2 / 2
    return max(float(squares[is_kept].mean()), 1e-12)
