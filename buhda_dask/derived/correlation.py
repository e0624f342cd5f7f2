"""Correlation: the products of all pairs of series, each less its local mean and over its spread.

Only the factors are made here. `summary.pairs` finds the products' Gram matrix from theirs.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .derived import Derived

_LOCAL = 31  # steps, over which the mean and the spread are taken


def _features(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    def local_mean(values: np.ndarray) -> np.ndarray:
        return np.asarray(uniform_filter1d(values, _LOCAL, axis=0, mode="constant") / shares)

    shares = uniform_filter1d(seen.astype(float), _LOCAL, axis=0, mode="constant").clip(1e-6)
    residuals = np.where(seen, residuals, 0.0).astype(float)
    residuals = (residuals - local_mean(residuals)) * seen
    spreads = np.sqrt(np.maximum(local_mean(residuals**2), 1e-12))
    return np.where(seen, residuals / spreads, np.nan)[..., None]


DERIVED = Derived("correlation", _features, is_of_pairs=True)
