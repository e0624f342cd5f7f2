"""Each series' weight: the inverse of its long-run variance, up to a factor common to all.

A series' *redness* (the log of its variogram at lags 2 to 4 over lag 1) says how far its long-run
variance exceeds its short-run one, but noisily. So it is shrunk toward the panel's, by as much as
the series' differences are explained by sampling error.
"""

from typing import NamedTuple

import numpy as np

from .prepare import Series, Status

_REDNESS_VARIANCE = 1.4  # sampling variance, times the number of values
_SCALE_VARIANCE = 2.5  # likewise, of the log short-run variance
_SHARED_SLOPE = 0.5  # averages both lags: the best scale where all series have one noise
_OWN_SLOPE = 3.0  # log long-run variance grows this much faster again, near AR(1) 0.3
_FAR_TAIL = 36.0  # the squared deviate at which series of different counts are made alike


class Weighting(NamedTuple):
    redness: float  # the panel's
    spread: float  # true variance of redness between series
    count: float  # of a well-observed series

    def _trust(self, count: np.ndarray | float) -> np.ndarray | float:
        return self.spread / (self.spread + _REDNESS_VARIANCE / count)

    def error(self, count: np.ndarray | float) -> np.ndarray | float:
        """The variance of the error in a series' log weight."""
        unexplained = _OWN_SLOPE**2 * self._trust(count) * _REDNESS_VARIANCE
        return (_SCALE_VARIANCE + unexplained) / count


def fit_weighting(series: Series) -> Weighting:
    used = series.status == Status.USED
    redness, count = series.redness[used].astype(np.float64), series.observed[used]
    centre = float(np.median(redness))
    sampling = _REDNESS_VARIANCE * float(np.mean(1 / count))
    # Outliers are capped: those few series are dealt with one by one, in `weights`.
    observed = float(np.mean(np.minimum((redness - centre) ** 2, 16 * sampling)))
    spread = max(observed - sampling * (1.1 + 2 * np.sqrt(2 / len(redness))), 0.0)
    return Weighting(centre, spread, float(np.quantile(count, 0.25)))


def weights(series: Series, weighting: Weighting | None, dtype: np.dtype) -> np.ndarray:
    used = series.status == Status.USED
    if weighting is None:
        return (used / series.variance).astype(dtype)
    count = np.maximum(series.observed, 1)
    excess = series.redness.astype(np.float64) - weighting.redness
    # However alike the others are, a series far redder than chance allows keeps its excess.
    own = np.maximum(
        weighting._trust(count) * excess,
        np.minimum(2 * (excess - 2.5 * np.sqrt(_REDNESS_VARIANCE / count)), excess),
    )
    log_variance = _SHARED_SLOPE * excess + _OWN_SLOPE * own
    if count.min() < weighting.count:
        # A scale from few values is more often far too small: widen it to match in the tail.
        tail = _log_tail(weighting.error(count)) - _log_tail(weighting.error(weighting.count))
        log_variance += np.maximum(tail, 0.0)
    return (used * np.exp(-log_variance) / series.variance).astype(dtype)


def _log_tail(error: np.ndarray | float) -> np.ndarray:
    """Log of Student's squared quantile over the normal's, for a variance with this log error."""
    exponent = np.minimum(_FAR_TAIL * error / 2, 30.0)
    return np.log(np.expm1(exponent) / exponent)
