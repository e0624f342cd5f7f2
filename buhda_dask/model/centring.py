"""Raw series as small single floats, whatever their units, offset and type."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from ..kernels.memory import empty, temporaries
from ..kernels.vectors import median_of_three

_REACH = 3  # ranges of the running median, beyond which a value is clipped


class Centred(NamedTuple):
    """A raw value is `offset + unit * value`. The last axis of each array is the series."""

    values: np.ndarray  # (band, step, series), with 0 in gaps
    seen: np.ndarray  # (step, series): whether every band has a value
    offset: np.ndarray  # (band, series)
    unit: np.ndarray  # (band, series); 0 for a constant

    @property
    def counts(self) -> np.ndarray:
        return counts_of(self.seen)

    def take(self, series: np.ndarray) -> "Centred":
        return Centred(*(np.take(part, series, axis=-1) for part in self))


def counts_of(seen: np.ndarray) -> np.ndarray:
    """Return the number of each series' values, from a (step, series) mask."""
    return np.asarray(seen.sum(axis=0, dtype=np.min_scalar_type(len(seen))), np.int64)


def centred(raw: np.ndarray, n_bands: int) -> Centred:
    """Centre and scale each band of `raw`, whose shape is (step and band, series).

    The range of a running median of three sets the offset and the unit, and values far beyond it
    are clipped. So one wild reading neither costs precision nor bends the first fit.
    """
    bands = raw.reshape(-1, n_bands, raw.shape[1]).transpose(1, 0, 2)
    first = np.zeros(bands.shape[::2])
    if bands.dtype.kind in "iu" and bands.itemsize == 8:  # too wide for a float64
        first = bands[:, 0].astype(float)
        bands = (bands - bands[:, :1]).view(np.int64)
    values, seen = empty(bands.shape, np.float32), empty(bands.shape[1:], bool)
    with temporaries():
        floats = empty(bands.shape, np.promote_types(bands.dtype, np.float32))
        floats[:] = bands
        np.isfinite(floats, out=empty(bands.shape, bool)).all(axis=0, out=seen)
        offset, unit = _offset_and_unit(floats, seen)
        _scale(floats, seen, offset, np.where(unit > 0, unit, 1).astype(floats.dtype), values)
    return Centred(values, seen, offset + first, unit)


def _offset_and_unit(bands: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ranges = _ranges(bands, seen).astype(float)
    # Where all but isolated values are equal, their own range serves.
    ranges = np.where(ranges[1] > ranges[0], ranges[:2], ranges[2:])
    low, high = ranges[0], ranges[1]
    with np.errstate(invalid="ignore"):  # a series without values
        offset = np.nan_to_num(low / 2 + high / 2).astype(bands.dtype)
        return offset, np.where(high > low, high - low, 0)


@kernel
def _ranges(bands: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the (4, band, series) least and greatest running median, and value."""
    n_bands, n_steps, n_series = bands.shape
    out = np.empty((4, n_bands, n_series), bands.dtype)
    for band in range(n_bands):
        last = np.full(n_series, np.nan, bands.dtype)
        before = np.full(n_series, np.nan, bands.dtype)
        low = np.full(n_series, np.inf, bands.dtype)
        high = np.full(n_series, -np.inf, bands.dtype)
        least = low.copy()
        most = high.copy()
        for t in range(n_steps):
            for j in range(n_series):
                x = bands[band, t, j]
                a = last[j]
                b = before[j]
                is_seen = seen[t, j]
                middle = median_of_three(a, b, x)
                has_three = is_seen & (b == b)
                low[j] = middle if has_three & (middle < low[j]) else low[j]
                high[j] = middle if has_three & (middle > high[j]) else high[j]
                least[j] = x if is_seen & (x < least[j]) else least[j]
                most[j] = x if is_seen & (x > most[j]) else most[j]
                before[j] = a if is_seen else b
                last[j] = x if is_seen else a
        for j in range(n_series):
            out[0, band, j] = low[j]
            out[1, band, j] = high[j]
            out[2, band, j] = least[j]
            out[3, band, j] = most[j]
    return out


@kernel
def _scale(
    bands: np.ndarray, seen: np.ndarray, offset: np.ndarray, unit: np.ndarray, out: np.ndarray
) -> None:
    reach = np.float32(_REACH)
    for band in range(len(bands)):
        for t in range(bands.shape[1]):
            for j in range(bands.shape[2]):
                value = np.float32((bands[band, t, j] - offset[band, j]) / unit[band, j])
                clipped = min(max(value, -reach), reach)
                out[band, t, j] = clipped if seen[t, j] else np.float32(0)
