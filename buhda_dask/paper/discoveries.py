"""Which series took part in a change: Benjamini and Hochberg's rule, from counts alone."""

import functools
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from .reductions import EXCEEDANCES, Reductions

Tail = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps triples and (triple, k) normal deviates to the squared CUSUMs that are passed as often."""


@functools.lru_cache(maxsize=64)
def _ranks(n_series: int) -> np.ndarray:
    """Descending. Skipping ranks can only make the rule stricter, here by under 3%."""
    count = int(np.log(n_series) / np.log(1.03)) + 2
    return np.unique(np.geomspace(1, n_series, count).round())[::-1]


def discovery_levels(
    panel: Reductions, triples: np.ndarray, tail: Tail, alpha: float
) -> np.ndarray:
    """For each triple, the squared CUSUM above which a series is said to have changed."""
    if not len(triples):
        return np.empty(0)
    panel.announce("marking series")
    present = np.maximum(panel.norms(triples)[:, 2:], 1)
    ranks = _ranks(int(present.max()))
    levels = np.ascontiguousarray(tail(triples, -ndtri(alpha * np.minimum(ranks / present, 1) / 2)))
    enough = panel.ask(EXCEEDANCES, triples, levels) >= ranks
    enough[:, -1] = True
    return levels[np.arange(len(triples)), enough.argmax(axis=1)]
