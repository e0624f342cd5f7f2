"""Where a change lies between its neighbours: a posterior over positions.

The likelihood averages three accounts of the change: dense, moderate and sparse. Each is a sum
over series of a function of the squared CUSUM, so it reduces over blocks as the norms do.
This is equation (19).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import SIGNIFICANT
from ..kernels.contrasts import SOFT_KNEE
from ..model.norms import Noise
from ..stats.contrast import MIXTURES, Reductions
from ..stats.triples import triples_of

_FIRST_REACH = 8
_MOST_POSITIONS = 4096  # either side of a change
# s / (1 + s) / 2 for a changed series' mean squared CUSUM s: that which is just detectable in √p
# series and in one.
_SLOPES = np.array([0.44, 0.475])
_TAIL = 0.025  # of a 95% interval
_SPILL = _TAIL / 10  # of the posterior at a window's edge, that calls for a wider window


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
    y, knee = _SLOPES * z**2 + offsets, SOFT_KNEE
    term = np.where(y > knee, y, np.maximum(y + knee, 0) ** 2 / (4 * knee))
    log_density = -(z**2) / 2 - np.log(np.exp(-(z**2) / 2).sum() - 0.5) - math.log(2) * (z == 0)
    density = np.exp(log_density)
    normaliser = np.log(np.exp(log_density + term).sum(axis=0))
    mean = (density * term).sum(axis=0)
    along = (density * term * (z**2 - 1)).sum(axis=0) ** 2 / 2
    return offsets, normaliser, along / (density * (term - mean) ** 2).sum(axis=0)


def locate(panel: Reductions, noise: Noise, triples: np.ndarray, min_size: int) -> Located:
    """Scan a window about each middle, widening those that do not hold their posterior."""
    located = np.tile(triples[:, 1], (3, 1))
    variance, error = noise.null(triples)[:, 0], noise.fit_error(triples)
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
        # But a design takes more of a step at some positions than at others.
        own = variance[pending[owner]]
        if noise.leverage is not None:
            own = own * noise.leverage(scan) / noise.leverage(triples[pending])[owner]
        slopes = _SLOPES / own[:, None]
        sums = panel.ask(MIXTURES, scan, slopes, offsets, lengths_of=triples[pending[owner]])
        found, edge_mass = posterior(
            sums, starts, own, error[pending], noise.pairs, normaliser, along
        )
        located[:, pending] = first + found
        spills = (edge_mass[0] > _SPILL) & (first > lowest) | (edge_mass[1] > _SPILL) & (
            last < highest
        )
        pending, reach = pending[spills & (reach < _MOST_POSITIONS)], reach * 4
    return Located(*located)


@kernel
def posterior(
    sums: np.ndarray,
    starts: np.ndarray,
    variance: np.ndarray,
    error: np.ndarray,
    pairs: float,
    normaliser: np.ndarray,
    along: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each window's median and interval, and the mass of its first and last two positions.

    A window's `error` of fit lifts the dense account at all positions alike, and in a wide
    panel by more than a sparse change does. So a height that it could explain is taken off.
    """
    count = len(starts) - 1
    found, edge_mass = np.zeros((3, count), np.int64), np.zeros((2, count))
    log_likelihood = np.empty((len(sums), 3))
    for k in range(count):
        first, stop, best, most = starts[k], starts[k + 1], -np.inf, 1.0
        for i in range(first, stop):
            most = max(most, sums[i, 0])
        # Dependent series are worth fewer independent ones: temper each likelihood by that.
        shared, height = (most - 1) * pairs, 0.0
        for i in range(first, stop):
            m = max(sums[i, 0], 1.0)
            ratio = max(sums[i, 1] / variance[i] / m, 1.0)
            log_likelihood[i, 0] = m * (ratio - 1 - math.log(ratio)) / 2 / (1 + shared)
            for account in range(2):
                excess = sums[i, 2 + account] - m * normaliser[account]
                log_likelihood[i, 1 + account] = excess / (1 + shared * along[account])
            height = max(height, log_likelihood[i, 0])
        is_chance = height < most * SIGNIFICANT**2 * error[k] / 4 / (1 + shared)
        for i in range(first, stop):
            log_likelihood[i, 0] -= height * is_chance
            best = max(best, log_likelihood[i, 0], log_likelihood[i, 1], log_likelihood[i, 2])
        whole = below = 0.0
        for i in range(first, stop):
            for account in range(3):
                whole += math.exp(log_likelihood[i, account] - best)
        for i in range(first, stop):
            mass = 0.0
            for account in range(3):
                mass += math.exp(log_likelihood[i, account] - best) / whole
            below += mass
            for row, level in enumerate((0.5, _TAIL, 1 - _TAIL)):
                found[row, k] += below < level - 1e-9
            edge_mass[0, k] += mass * (i < first + 2)
            edge_mass[1, k] += mass * (i >= stop - 2)
    return found, edge_mass
