"""Combined ranks of the L2 and L∞ statistics, with ties that rounding cannot break."""

import numpy as np

from .._jit import helper, kernel
from .triples import TIE

NORM_COLUMNS = {"both": slice(0, 2), "l2": slice(0, 1), "linf": slice(1, 2)}


@helper
def below(a: float, b: float) -> bool:
    """Whether `a` is less than `b` by more than rounding."""
    return b - a > TIE * max(abs(a), abs(b), 1e-2)


def lowest_ranks(values: np.ndarray) -> np.ndarray:
    return _lowest_ranks(np.ascontiguousarray(values), np.argsort(values))


@kernel
def _lowest_ranks(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    ranks = np.zeros(len(values), np.int64)
    for i in range(1, len(values)):
        apart = below(values[order[i - 1]], values[order[i]])
        ranks[order[i]] = i if apart else ranks[order[i - 1]]
    return ranks


def combined_order(statistics: np.ndarray) -> np.ndarray:
    """Rows by the paper's R*, the larger of their ranks in each column; leftmost first."""
    combined = lowest_ranks(statistics[:, 0])
    if statistics.shape[1] > 1:
        combined = np.maximum(combined, lowest_ranks(statistics[:, 1]))
    return np.argsort(combined, kind="stable")
