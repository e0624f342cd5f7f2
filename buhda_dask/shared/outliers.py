"""A few outliers close together carry the running median with them, and look like a pulse.

Clipping has hidden how large the other outliers are, so no Gaussian account can see this. Their
number is still known, and gives the chance of such a cluster.
"""

import math

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import bdtrc

from .._tuning import NEARBY
from ..kernels.spikes import MAX_REACH
from .changes import START, stops

_FEWEST_FAR = 3  # values, that can show a tail


def odds_against_outliers(values: np.ndarray, changes: np.ndarray, min_size: int) -> np.ndarray:
    """For each change: -log of the chance that outliers make a pulse like the one beside it, at
    any one place. The changes are in order."""
    log_odds, reach = np.full(len(changes), np.inf), min(min_size - 1, MAX_REACH)
    first, stop = np.append(0, stops(changes)), np.append(changes[:, START], len(values))
    short = np.flatnonzero(stop - first <= 2 * NEARBY)
    if not (reach and len(changes) and len(short)):
        return log_odds
    distance = values - median_filter(values, 2 * reach + 1, mode="mirror")
    levels = [np.median(values[a : max(b, a + 1)]) for a, b in zip(first, stop, strict=True)]
    for k in short.tolist():
        ends = np.arange(max(k - 1, 0), min(k + 1, len(changes)))
        heights = np.diff(levels)[ends] * np.where(ends < k, 1, -1)
        if heights[0] * heights[-1] <= 0:  # a stair, and no pulse
            continue
        height = abs(heights).min()
        share = _tail_at(height, distance * np.sign(heights[0]))
        # Outliers must be most of the values that the pulse's running medians are taken over.
        size = max(stop[k] - first[k] + reach * (len(ends) - 1), 2 * reach + 1)
        chance = max(bdtrc(size // 2, size, share), 1e-300)
        ends = ends[abs(heights) < 2 * height]  # a far larger step is there without the pulse
        # The two ends share one test, so they must not count as two discoveries.
        log_odds[ends] = np.minimum(log_odds[ends], -math.log(chance * len(ends)))
    return log_odds


def _tail_at(height: float, distance: np.ndarray) -> float:
    """The chance of a value so high. The shares beyond one and two standard deviations, which
    clipping leaves alone, give a power law. None is taken to be heavier than Cauchy's."""
    deviation = math.sqrt(np.mean(distance**2))
    far = distance[distance > 2 * deviation]
    if len(far) < _FEWEST_FAR:
        return 0.0
    power = max(math.log2(np.count_nonzero(distance > deviation) / len(far)), 1)
    return float(len(far) / len(distance) * min(np.median(far) / height, 1) ** power)
