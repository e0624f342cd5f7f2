"""Spectrum: the roots of the sizes of a series' differences, at four lags.

Their means are a robust variogram, which holds what the spectrum does. Unlike wavelet details, they
are hardly correlated under white noise, so a change in them is not taken for slow noise.
"""

import numpy as np

from .derived import Derived

_LAGS = (1, 2, 4, 8)


def _features(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A difference lies at the middle of its two values. All lags have the same margins."""
    values = np.where(seen, residuals, np.float32(np.nan))
    out = np.full((*values.shape, len(_LAGS)), np.nan, np.float32)
    margin, length = _LAGS[-1] // 2, len(values) - _LAGS[-1]
    for feature, lag in enumerate(_LAGS if length > 0 else ()):
        later = margin + lag // 2
        differences = values[later:][:length] - values[later - lag :][:length]
        out[margin:][:length, :, feature] = np.sqrt(abs(differences))
    return out


DERIVED = Derived("spectrum", _features, len(_LAGS), window=_LAGS[-1] + 1, white_time=1.36)
