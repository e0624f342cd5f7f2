"""What each date does to a panel's series: its common effect, its noise and its outliers."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtrc

from .._tuning import (
    DATE_EFFECT_SERIES,
    LEAST_DATE_EFFECT,
    LEAST_EXCESS_VARIANCE,
    LEAST_OUTLIER_RATE,
    MEDIAN_SQUARE,
    SIGNIFICANT,
    TRIM,
)
from ..forms.season import first_harmonic
from .cleaning import square_as_rare_as
from .panel import LINE, Timeline

_BORROWED = DATE_EFFECT_SERIES // 4  # values' worth of the usual, in each date's own estimate
_UNIFORM = 1.5  # the dates' mean noise over their median, once a uniform effect is gone
_WINDOW = 5  # dates of the running median


def trimmed_squares(residuals: np.ndarray) -> np.ndarray:
    """Return each date's mean square, in which no value counts for more than `TRIM` squared of it.

    `residuals` is (component, step, series), in noise scales and with NaN in gaps.
    """
    squares = np.square(residuals).mean(axis=0)
    counts = np.maximum(np.count_nonzero(squares == squares, axis=1), 1)
    squares = np.nan_to_num(squares)
    means = squares.sum(axis=1) / counts
    for _ in range(2):
        means = np.minimum(squares, TRIM**2 * means[:, None]).sum(axis=1) / counts
    return np.asarray(means)


def leverages(timeline: Timeline, seen: np.ndarray) -> np.ndarray:
    """Return the share of a date's variance that the regressors take up, in a series that has it.

    It is large for a rare winter date, whose residuals therefore understate its noise. The line is
    left out, since slow noise already leaves larger residuals at its ends.
    """
    design = timeline.design[:, LINE:]
    weights = 1 / timeline.variance
    shares = seen.mean(axis=1)
    design = np.column_stack([timeline.design[:, 0], design])
    gram = design.T * (weights * shares) @ design + np.diag(timeline.free_ridge[1:] + 1e-9)
    reach = weights * np.einsum("tc,ct->t", design, np.linalg.solve(gram, design.T))
    return np.asarray(np.minimum(reach / (1 + (1 - shares) * reach), 0.9))


def _medians(values: np.ndarray) -> np.ndarray:
    """Return the medians along the last axis, without NaN. This is faster than `np.nanmedian`."""
    ordered = np.sort(values, axis=-1)  # with NaN last
    counts = np.count_nonzero(values == values, axis=-1)[..., None]
    middles = [np.take_along_axis(ordered, at // 2, axis=-1) for at in (counts - 1, counts)]
    return np.asarray((middles[0] + middles[1])[..., 0] / 2, float)


def date_variances(own: np.ndarray, counts: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return each date's noise variance over a calm date's, from a rough estimate of its `own`.

    It goes by the time of year, and in a wide panel by the date itself. `counts` has its values.
    """
    dates = np.flatnonzero(counts)
    logs = np.log(np.maximum(own[dates], 1e-3 * own[dates].mean() + 1e-300))
    variance = np.full(len(counts), own[dates].mean() + 1e-300)
    if cycles.any():
        waves = np.hstack([first_harmonic(k * cycles) for k in (1, 2)])
        waves -= waves[dates].mean(axis=0)
        curve = waves @ np.linalg.lstsq(waves[dates], logs - logs.mean(), rcond=0.1)[0]
        chance = square_as_rare_as(SIGNIFICANT, 4) * np.var(logs - curve[dates]) / len(dates)
        shape = np.exp(curve * max(1 - chance / max(np.var(curve[dates]), 1e-12), 0))
        variance = shape * np.median(own[dates] / shape[dates]) + 1e-300
    if counts.max() >= DATE_EFFECT_SERIES:
        variance = (counts * own + _BORROWED * variance) / (counts + _BORROWED)
    relative = variance / np.quantile(variance[dates], 0.25)
    return np.where(relative > 1 + LEAST_EXCESS_VARIANCE, relative, 1.0)


def outlier_rates(is_far: np.ndarray, seen: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return each date's chance of a value that would be an outlier on a calm date.

    `is_far` marks the (step, series) values that are. A date has at least the calm dates' rate, and
    at least what Gaussian noise of its `variance` would give.
    """
    is_calm = variance <= variance[seen.any(axis=1)].min()
    calm = np.count_nonzero(is_far[is_calm]) / np.count_nonzero(seen[is_calm])
    least = np.maximum(chdtrc(1, TRIM**2 / variance), max(calm, LEAST_OUTLIER_RATE))
    found = np.count_nonzero(is_far, axis=1) + DATE_EFFECT_SERIES * least
    return np.maximum(found / (np.count_nonzero(seen, axis=1) + DATE_EFFECT_SERIES), least)


def common_effects(residuals: np.ndarray) -> np.ndarray:
    """Return what single dates do to most series, as (step, effect) columns for the design.

    `residuals` is (component, step, series), with NaN in gaps. An effect is each date's median
    residual less the running median of those. What lasts for three dates may be a change that many
    series share, so it is left in.
    """
    counts = np.count_nonzero(residuals[0] == residuals[0], axis=1)
    dates = np.flatnonzero(counts >= _BORROWED)
    effects = np.zeros((len(residuals), len(counts)))
    if len(dates) < 2 * _WINDOW:
        return effects[:0].T
    medians = _medians(residuals[:, dates])
    effects[:, dates] = medians - median_filter(medians, (1, _WINDOW), mode="mirror")
    left = np.square(residuals[:, dates] - medians[..., None].astype(np.float32))
    by_date = _medians(left) / MEDIAN_SQUARE
    noise = np.median(by_date, axis=1)
    size = effects[:, dates].var(axis=1)
    # Haze and early springs move some series far more than others. Such dates are just noisy.
    is_uniform = by_date.mean(axis=1) < _UNIFORM * noise + size / 10
    effects = effects[is_uniform & (size > LEAST_DATE_EFFECT * noise)]
    return np.asarray((effects / effects.std(axis=1, keepdims=True)).T)
