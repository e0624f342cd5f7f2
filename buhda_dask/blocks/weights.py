"""Each series' weight: the inverse of its long-run variance, up to a factor common to all.

A series' *redness* (the log of its variogram at lags 2 to 4 over lag 1) says how far its long-run
variance exceeds its short-run one, but noisily. So it is shrunk toward the panel's, by as much as
the series' differences are explained by sampling error.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from .cleaning import Series, Status

_REDNESS_VARIANCE = 1.4  # sampling variance, times the number of values
_SCALE_VARIANCE = 2.5  # likewise, of the log short-run variance
_SHARED_SLOPE = 0.5  # averages both lags: the best scale where all series have one noise
_FAR_TAIL = 36.0  # the squared deviate at which series of different errors are made alike
_MOST_WIDENING = 1.0  # of a red series' log variance


@helper
def _log_long_run(redness: float) -> float:
    """Follows AR(1)'s log long-run variance over its variogram at lag 1, up to 0.9."""
    return 2.2 * redness + 2.6 * min(max(redness, 0.0), 1.1) ** 3


@helper
def _trust(spread: float, count: float) -> float:
    return spread / (spread + _REDNESS_VARIANCE / count)


@helper
def _error(redness: float, trust: float) -> float:
    """The variance of the error in a series' log weight, times its number of values."""
    slope = 2.2 + 7.8 * min(max(redness, 0.0), 1.1) ** 2
    # The redder a series is, the less its redness varies.
    return _SCALE_VARIANCE + slope**2 * trust * _REDNESS_VARIANCE * min(max(1.2 - redness, 0.3), 1)


@kernel
def _usual_error(redness: float, spread: float, count: float) -> float:
    return _error(redness, _trust(spread, count)) / count


class Weighting(NamedTuple):
    redness: float  # the panel's
    spread: float  # true variance of redness between series
    usual_count: float  # of a well-observed series

    @property
    def error(self) -> float:
        """The variance of the error in a usual series' log weight."""
        return _usual_error(*map(float, self))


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
    relative = _relative(series.redness, series.observed, weighting.error, *map(float, weighting))
    return (used * relative / series.variance).astype(dtype)


@kernel
def _relative(
    own: np.ndarray, observed: np.ndarray, error: float, panel: float, spread: float, usual: float
) -> np.ndarray:
    """`own` and `panel` are rednesses, and `usual` is a count."""
    out, usual_tail = np.empty(len(own)), _log_tail(error)
    count = few = chance = shrunk = 0.0
    for j in range(len(own)):
        if count != max(observed[j], 1):
            count = max(observed[j], 1)
            # A less certain variance is more often far too small: widen it to match in the tail.
            few = max(_log_tail(error * usual / count) - usual_tail, 0.0)
            chance, shrunk = 2.5 * math.sqrt(_REDNESS_VARIANCE / count), _trust(spread, count)
        excess = own[j] - panel
        # However alike the others are, a series far redder than chance allows keeps its excess.
        clear = min(2 * (excess - chance), excess)
        redness = panel + max(shrunk * excess, clear)
        log_variance = _log_long_run(redness) - _log_long_run(panel) + _SHARED_SLOPE * excess
        own_error, widening = _error(redness, max(shrunk, clear / max(excess, 1e-9))), few
        if own_error > error * usual:
            widening = min(
                max(_log_tail(own_error / count) - usual_tail, few), few + _MOST_WIDENING
            )
        out[j] = math.exp(-log_variance - widening)
    return out


@helper
def _log_tail(error: float) -> float:
    """Log of Student's squared quantile over the normal's, for a variance with this log error."""
    exponent = min(_FAR_TAIL * error / 2, 30.0)
    return math.log(math.expm1(exponent) / exponent)
