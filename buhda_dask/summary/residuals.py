"""Series less their level and design, in noise scales, with their spikes clipped."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from ..model.centring import Centred
from ..model.cleaning import PRECISION, first_residuals
from ..model.panel import Timeline
from ..model.roughness import roughness

# Of a series' range. Beside a huge change, the running median lags by more than the noise.
_LEAST_LIMIT = np.float32(0.15)


class Residuals(NamedTuple):
    """The last axis of each array is the series."""

    values: np.ndarray  # (step): with a mean of 0, and 0 in gaps
    departures: np.ndarray  # (step): from the running median, before clipping
    variance: np.ndarray  # of the values
    scale: np.ndarray  # in the series' `unit`


def residuals_of(
    series: Centred, timeline: Timeline, has_slopes: bool, limit: float, given: np.ndarray | None
) -> Residuals:
    """Clip at `limit` scales from the running median. `given` holds known scales, in true units."""
    ridge = timeline.free_ridge
    ridge[1] = ridge[1] if has_slopes else np.inf
    is_plain = len(ridge) == 2 and not has_slopes
    values = series.values if is_plain else first_residuals(series, timeline, ridge)
    rough = roughness(values, series.values, series.seen, timeline.variance)
    scale = rough.scale[0] if given is None else given / series.unit[0]
    scale = np.clip(scale, PRECISION, 1 / PRECISION).astype(np.float32)
    out = Residuals(rough.differences[0], rough.departures[0], np.zeros(len(scale), "f4"), scale)
    limits = np.maximum(np.float32(limit), _LEAST_LIMIT / scale)
    _clip(values[0], series.seen, series.counts.astype(np.float32), limits, out)
    return out


@kernel
def _clip(
    values: np.ndarray, seen: np.ndarray, counts: np.ndarray, limits: np.ndarray, out: Residuals
) -> None:
    n_steps, n_series = values.shape
    inverse, mean = np.empty(n_series, np.float32), np.empty(n_series, np.float32)
    for j in range(n_series):
        inverse[j] = np.float32(1) / out.scale[j]
        mean[j] = 0
    for t in range(n_steps):
        departures = out.departures[t]
        row = out.values[t]
        for j in range(n_series):
            departures[j] *= inverse[j]
        for j in range(n_series):
            excess = departures[j] - min(max(departures[j], -limits[j]), limits[j])
            row[j] = values[t, j] * inverse[j] - excess if seen[t, j] else np.float32(0)
        for j in range(n_series):
            mean[j] += row[j] / counts[j]
    for t in range(n_steps):
        row = out.values[t]
        for j in range(n_series):
            row[j] = row[j] - mean[j] if seen[t, j] else np.float32(0)
            out.variance[j] += row[j] * row[j] / counts[j]
