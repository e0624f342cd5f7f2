"""Each series' weight: the inverse of its long-run variance, up to a factor common to all.

A series' *redness* (the log of its variogram at lags 2 to 4 over lag 1) says how far its long-run
variance exceeds its short-run one, but noisily. So it is shrunk toward the panel's, by as much as
the series' differences are explained by sampling error.
"""

from typing import NamedTuple

import numpy as np

from .cleaning import Series, Status

_REDNESS_VARIANCE = 1.4  # sampling variance, times the number of values
_SCALE_VARIANCE = 2.5  # likewise, of the log short-run variance
_SHARED_SLOPE = 0.5  # averages both lags: the best scale where all series have one noise
_FAR_TAIL = 36.0  # the squared deviate at which series of different errors are made alike
_MOST_WIDENING = 1.0  # of a red series' log variance


def _log_long_run(redness: np.ndarray | float) -> np.ndarray | float:
    """Follows AR(1)'s log long-run variance over its variogram at lag 1, up to 0.9."""
    return 2.2 * redness + 2.6 * np.clip(redness, 0, 1.1) ** 3


def _error(redness: np.ndarray | float, trust: np.ndarray | float) -> np.ndarray | float:
    """The variance of the error in a series' log weight, times its number of values."""
    slope = 2.2 + 7.8 * np.clip(redness, 0, 1.1) ** 2
    # The redder a series is, the less its redness varies.
    return _SCALE_VARIANCE + slope**2 * trust * _REDNESS_VARIANCE * np.clip(1.2 - redness, 0.3, 1)


class Weighting(NamedTuple):
    redness: float  # the panel's
    spread: float  # true variance of redness between series
    usual_count: float  # of a well-observed series

    def _trust(self, count: np.ndarray | float) -> np.ndarray | float:
        return self.spread / (self.spread + _REDNESS_VARIANCE / count)

    @property
    def error(self) -> float:
        """The variance of the error in a usual series' log weight."""
        return float(_error(self.redness, self._trust(self.usual_count)) / self.usual_count)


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
    if len(count) and count.min() == count.max():  # without gaps, one number serves
        count = count[:1]
    excess = series.redness.astype(np.float64) - weighting.redness
    # However alike the others are, a series far redder than chance allows keeps its excess.
    clear = np.minimum(2 * (excess - 2.5 * np.sqrt(_REDNESS_VARIANCE / count)), excess)
    trust = weighting._trust(count)
    redness = weighting.redness + np.maximum(trust * excess, clear)
    log_variance = _log_long_run(redness) - _log_long_run(weighting.redness)
    log_variance += _SHARED_SLOPE * excess

    # A less certain variance is more often far too small: widen it to match in the tail.
    usual = _log_tail(weighting.error)
    few = np.maximum(_log_tail(weighting.error * weighting.usual_count / count) - usual, 0.0)
    trust = np.maximum(trust, clear / np.maximum(excess, 1e-9))
    red = _log_tail(_error(redness, trust) / count) - usual
    log_variance += np.clip(red, few, few + _MOST_WIDENING)
    return (used * np.exp(-log_variance) / series.variance).astype(dtype)


def _log_tail(error: np.ndarray | float) -> np.ndarray:
    """Log of Student's squared quantile over the normal's, for a variance with this log error."""
    exponent = np.minimum(_FAR_TAIL * error / 2, 30.0)
    return np.log(np.expm1(exponent) / exponent)
