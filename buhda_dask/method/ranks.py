"""Combined ranks of the L2 and L∞ statistics, with ties that rounding cannot break."""

import numpy as np

from .._jit import helper, kernel, subroutine
from .panel import TIE

NORM_COLUMNS = {"both": slice(0, 2), "l2": slice(0, 1), "linf": slice(1, 2)}


@helper
def below(a: float, b: float) -> bool:
    """Whether `a` is less than `b` by more than rounding."""
    return b - a > TIE * max(abs(a), abs(b), 1e-2)


@subroutine
def lowest_ranks(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values, kind="mergesort")
    ranks = np.zeros(len(values), np.int64)
    for i in range(1, len(values)):
        apart = below(values[order[i - 1]], values[order[i]])
        ranks[order[i]] = i if apart else ranks[order[i - 1]]
    return ranks


@kernel
def _combined_order(statistics: np.ndarray) -> np.ndarray:
    combined = np.zeros(len(statistics), np.int64)
    for norm in range(statistics.shape[1]):
        combined = np.maximum(combined, lowest_ranks(statistics[:, norm]))
    return np.argsort(combined, kind="mergesort")


def combined_order(statistics: np.ndarray) -> np.ndarray:
    """Rows by the paper's R*, the larger of their ranks in each column; leftmost first."""
    return _combined_order(np.ascontiguousarray(statistics))
