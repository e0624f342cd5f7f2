"""Spectrum: the roots of the sizes of a series' Haar details, at four scales.

A detail is the mean of some values less that of as many before them. So each scale measures the
power in one octave of frequencies.
"""

import numpy as np

from .derived import Derived

_SCALES = (1, 2, 4, 8)  # steps on each side


def _features(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    sums, counts = (
        np.pad(part.cumsum(axis=0, dtype=float), ((1, 0), (0, 0)))
        for part in (np.where(seen, residuals, 0), seen)
    )
    out = np.full((*residuals.shape, len(_SCALES)), np.nan, np.float32)
    n_steps, margin = len(seen), _SCALES[-1]
    for feature, scale in enumerate(_SCALES if n_steps > 2 * margin else ()):
        before = slice(margin - scale, n_steps - margin - scale + 1)
        after = slice(margin, n_steps - margin + 1)
        sizes = counts[scale:] - counts[:-scale]
        with np.errstate(invalid="ignore", divide="ignore"):  # a side without values
            means = (sums[scale:] - sums[:-scale]) / sizes
            error = np.sqrt(1 / sizes[before] + 1 / sizes[after])
            out[after, :, feature] = np.sqrt(abs(means[after] - means[before]) / error)
    out[~seen] = np.nan
    return out


DERIVED = Derived("spectrum", _features, len(_SCALES), window=2 * _SCALES[-1], white_time=2.4)
