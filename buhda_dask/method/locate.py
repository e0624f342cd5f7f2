"""Where a change lies between its neighbours: a posterior over positions.

The likelihood averages three accounts of the change: dense, moderate and sparse. Each is a sum
over series of a function of the squared CUSUM, so it reduces over blocks as the norms do.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .noise import Noise
from .panel import Panel, triples_of

_FIRST_REACH = 8
_MOST_POSITIONS = 4096  # either side of a change
_SLOPES = np.array([0.44, 0.475])  # s / (1 + s) / 2 for a changed series' signal-to-noise ratio s
_TAIL = 0.025


class Located(NamedTuple):
    position: np.ndarray  # the posterior median
    low: np.ndarray
    high: np.ndarray


@functools.lru_cache(maxsize=64)
def _mixtures(n_series: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For √p and for 1 changed series: the offset, the log normaliser, and the term's share of
    variance that lies along C², through which alone dependence between series inflates it."""
    odds = np.array([n_series**-0.5, 1 / n_series])
    offsets = np.log(np.minimum(odds, 0.5) * np.sqrt(1 - 2 * _SLOPES))
    z = np.linspace(0, 40, 2001)[:, None]
    y, knee = _SLOPES * z**2 + offsets, 4 * math.log(2)
    term = np.where(y > knee, y, np.maximum(y + knee, 0) ** 2 / (4 * knee))
    log_density = -(z**2) / 2 - np.log(np.exp(-(z**2) / 2).sum() - 0.5) - math.log(2) * (z == 0)
    density = np.exp(log_density)
    normaliser = np.log(np.exp(log_density + term).sum(axis=0))
    mean = (density * term).sum(axis=0)
    along = (density * term * (z**2 - 1)).sum(axis=0) ** 2 / 2
    return offsets, normaliser, along / (density * (term - mean) ** 2).sum(axis=0)


def locate(panel: Panel, noise: Noise, triples: np.ndarray, min_size: int) -> Located:
    """Scan a window about each middle, widening those that do not hold their posterior."""
    located = np.tile(triples[:, 1], (3, 1))
    null = noise.null(triples)
    offsets, normaliser, along = _mixtures(noise.n_series)
    pending, reach = np.arange(len(triples)), _FIRST_REACH
    while len(pending):
        u, v, w = triples[pending].T
        lowest, highest = np.minimum(u + min_size, v), np.maximum(w - min_size, v)
        first, last = np.maximum(v - reach, lowest), np.minimum(v + reach, highest)
        sizes = last - first + 1
        owner = np.repeat(np.arange(len(v)), sizes)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        scan = triples_of(u[owner], first[owner] + np.arange(len(owner)) - starts[owner], w[owner])
        # One variance a window: were it to follow the position, it would pull the change along.
        sums = panel.mixtures(scan, _SLOPES / null[pending[owner], :1], offsets)
        found, edge_mass = _posterior(sums, starts, null[pending], normaliser, along)
        located[:, pending] = first + found
        spills = (edge_mass[0] > 2e-3) & (first > lowest) | (edge_mass[1] > 2e-3) & (last < highest)
        pending, reach = pending[spills & (reach < _MOST_POSITIONS)], reach * 4
    return Located(*located)


@kernel
def _posterior(
    sums: np.ndarray,
    starts: np.ndarray,
    null: np.ndarray,
    normaliser: np.ndarray,
    along: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    found, edge_mass = np.empty((3, len(null)), np.int64), np.empty((2, len(null)))
    for k in range(len(null)):
        rows = sums[starts[k] : starts[k + 1]]
        m = np.maximum(rows[:, 0], 1.0)
        # Dependent series are worth fewer independent ones: temper each likelihood by that.
        shared = (m.max() - 1) * (null[k, 4] + (null[k, 1] + null[k, 2]) / 2)
        ratio = np.maximum(rows[:, 1] / null[k, 0] / m, 1.0)
        log_likelihood = np.empty((3, len(rows)))
        log_likelihood[0] = m * (ratio - 1 - np.log(ratio)) / 2 / (1 + shared)
        for i in range(2):
            log_likelihood[1 + i] = (rows[:, 2 + i] - m * normaliser[i]) / (1 + shared * along[i])
        mass = np.exp(log_likelihood - log_likelihood.max()).sum(axis=0)
        mass /= mass.sum()
        below = np.cumsum(mass)
        for i, level in enumerate((0.5, _TAIL, 1 - _TAIL)):
            found[i, k] = min(int(np.searchsorted(below, level - 1e-9)), len(rows) - 1)
        edge_mass[0, k], edge_mass[1, k] = mass[:2].sum(), mass[-2:].sum()
    return found, edge_mass
