"""Variance: the root of the size of each value's difference from the last.

A difference ignores the series' level, and its root is close to Gaussian.
"""

import numpy as np

from .._jit import kernel
from ..kernels.memory import empty
from .derived import Derived


def _features(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    out = empty(residuals.shape, np.float32)
    _roots_of_differences(residuals, seen, out)
    return out[..., None]


@kernel
def _roots_of_differences(residuals: np.ndarray, seen: np.ndarray, out: np.ndarray) -> None:
    last = np.full(residuals.shape[1], np.nan, np.float32)
    for t in range(len(residuals)):
        for j in range(len(last)):
            value = residuals[t, j]
            before = last[j]
            out[t, j] = np.sqrt(abs(value - before)) if seen[t, j] else np.float32(np.nan)
            last[j] = value if seen[t, j] else before


DERIVED = Derived("variance", _features, window=2, white_time=1.36)
