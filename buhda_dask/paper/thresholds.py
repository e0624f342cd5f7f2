"""The paper's thresholds: simulated as it says, or for large panels worked out from one series."""

import functools
import math

import numpy as np
from scipy.special import erfc, gammainccinv

from ..kernels import tiles
from ..kernels.raw import Raw
from . import contrasts, scales
from .cleaning import Recipe
from .sums import prepare

MAD_FREEDOM = 0.3  # a MAD of differences is worth this many degrees of freedom a value

_PANELS = 100
_LARGEST_SIMULATED = 500_000  # values a panel
_MAD_VALUES = 2**23
_TAIL_SAMPLE = 100


@functools.lru_cache(maxsize=1024)
def paper_thresholds(
    n_steps: int, n_series: int, alpha: float, known_scale: bool, seed: int
) -> tuple[float, float]:
    """Return the L2 and L∞ thresholds, which are simulated in full where the panel is small
    enough."""
    if n_steps * n_series <= _LARGEST_SIMULATED:
        return simulated_thresholds(n_steps, n_series, alpha, known_scale, seed)
    return shortcut_thresholds(n_steps, n_series, alpha, known_scale, seed)


def _uniform_triples(rng: np.random.Generator, n_steps: int) -> np.ndarray:
    # Three sorted draws with repeats would favour distinct ones; so draw until all differ.
    triples = np.empty((0, 3), np.int64)
    while len(triples) < n_steps:
        drawn = np.sort(rng.integers(0, n_steps + 1, (2 * n_steps, 3)), axis=1)
        triples = np.concatenate([triples, drawn[(np.diff(drawn) > 0).all(axis=1)]])
    return triples[:n_steps]


def simulated_thresholds(
    n_steps: int, n_series: int, alpha: float, known_scale: bool, seed: int
) -> tuple[float, float]:
    """Return the upper `alpha` quantiles of the largest L2 and L∞ norms in panels of white
    noise."""
    rng = np.random.default_rng([seed, n_steps, n_series])
    scale = np.ones(n_series) if known_scale else None
    maxima = []
    for _ in range(min(max(_PANELS, math.ceil(5 / alpha)), 100 * _PANELS)):
        noise = rng.standard_normal((n_steps, n_series), np.float32)
        prepared = prepare(Raw(noise, None, scale), Recipe(2))
        norms = contrasts.norms(prepared.sums, _uniform_triples(rng, n_steps))
        maxima.append(norms[:, :2].max(axis=0))
    l2, linf = np.quantile(np.sqrt(maxima), 1 - alpha, axis=0)
    return float(l2), float(linf)


@functools.lru_cache(maxsize=16)
def _inverse_squared_mads(n_steps: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, n_steps])
    length = min(n_steps, 4096)
    noise = rng.standard_normal((length, min(_MAD_VALUES // length, 200_000)), np.float32)
    mads = [scales.mad_scale(tile) for tile in tiles.tiles_of(noise)]
    return np.concatenate(mads) ** (-2 * math.sqrt(length / n_steps))


def shortcut_thresholds(
    n_steps: int, n_series: int, alpha: float, known_scale: bool, seed: int
) -> tuple[float, float]:
    """A CUSUM is a normal deviate over its series' MAD, and the two are nearly independent.

    So only the MAD needs simulating. L2 follows a scaled chi-square, and L∞ a mixture of normals.
    """
    inverse = np.ones(1) if known_scale else _inverse_squared_mads(n_steps, seed)
    chance = -math.log1p(-alpha) / n_steps
    # At large p an error in this mean outweighs the statistic's spread, so take its upper bound.
    mean = inverse.mean() + 3 * inverse.std() / math.sqrt(len(inverse))
    variance = 3 * np.mean(inverse**2) - inverse.mean() ** 2
    shape = n_series * mean**2 / variance
    l2 = math.sqrt(gammainccinv(shape, chance) * variance / mean)

    mads, mass = _with_far_tail(inverse**-0.5)
    low, high = 0.0, 1e6
    for _ in range(50):
        linf = (low + high) / 2
        passes = n_series * (mass @ erfc(linf * mads / math.sqrt(2))) > chance
        low, high = (linf, high) if passes else (low, linf)
    return l2, high


def _with_far_tail(mads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and their chances. The smallest of p MADs lies beyond any sample, so the lowest of
    the sample are extended by the power law that they follow."""
    if len(mads) == 1:
        return mads, np.ones(1)
    mads, last = np.sort(mads), _TAIL_SAMPLE / len(mads)
    exponent = np.log(mads[_TAIL_SAMPLE] / mads[:_TAIL_SAMPLE]).mean()
    edges = np.geomspace(1e-16, 1, 3000)
    middles = (edges[1:] + edges[:-1]) / 2
    beyond = mads[_TAIL_SAMPLE] * (middles / last) ** exponent
    return np.where(middles < last, beyond, mads[(middles * len(mads)).astype(int)]), np.diff(edges)
