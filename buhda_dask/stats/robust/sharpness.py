"""The sharpness test: along its own direction, a change must stand out from that series' noise.

The norms can be fooled by whatever the panel's noise model leaves out: drift, a slow factor, a few
wandering series, a noisy stretch. All of these show in the projection, which is a single series
and can be given a model of its own. Equations (13) to (15).
"""

import functools
import math

import numpy as np

from ..._tuning import (
    LEADING_SHARE,
    LEAST_WANDER_ODDS,
    NEARBY,
    NEGLECTED,
    SHARPNESS_TESTS_A_STEP,
    SINGLE_STEPS,
)
from ..contrast import PROJECTIONS, Reductions
from ..pruning import is_among
from .noise import Noise
from .wander import Prior, Projections, log_p_values


@functools.cache
def _offsets() -> np.ndarray:
    """From a change: single steps, and then stretches that grow with their distance."""
    offsets = list(range(SINGLE_STEPS))
    while offsets[-1] < 2**25:
        offsets.append(offsets[-1] + max(offsets[-1] * 2 // NEARBY**2, 1))
    return np.array(offsets)


def grids_about(triples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A row a triple: the edges of its projection's stretches, with the last repeated.

    They reach twice as far as the window, and include the other `edges` there.
    """
    u, v, w = triples.T
    reach = np.maximum(2 * np.maximum(v - u, w - v), NEARBY * SINGLE_STEPS)
    offsets = _offsets()[: np.searchsorted(_offsets(), reach.max()) + 1]
    own = np.reshape(np.searchsorted(edges, v), (-1, 1))
    others = edges[np.clip(own + np.arange(-SINGLE_STEPS, SINGLE_STEPS + 1), 0, len(edges) - 1)]
    grids = np.hstack([v[:, None] - offsets, v[:, None] + offsets, triples, others])
    first, last = np.maximum(v - reach, 0)[:, None], np.minimum(v + reach, edges[-1])[:, None]
    grids = np.sort(np.clip(grids, first, last), axis=1)
    grids[:, 1:] = np.where(grids[:, 1:] == grids[:, :-1], last, grids[:, 1:])
    grids.sort(axis=1)
    return np.ascontiguousarray(grids[:, : (grids < last).sum(axis=1).max() + 1])


def sharpness(
    panel: Reductions,
    noise: Noise,
    triples: np.ndarray,
    sparse: np.ndarray,
    edges: np.ndarray,
    clock: np.ndarray,
    alpha: float,
) -> np.ndarray:
    """The strength of each triple's change along its dense or its `sparse` direction.

    The other `edges` may be changes too. `clock` holds prefix sums of the dates' times.
    """
    parts = noise.contrast.parts
    floors = np.where(sparse, LEADING_SHARE * panel.norms(triples)[:, 1], 0.0).repeat(parts)
    grids, triples = (
        grids_about(triples, edges).repeat(parts, axis=0),
        triples.repeat(parts, axis=0),
    )
    part = np.arange(len(triples)) % parts
    sums = panel.ask(PROJECTIONS, triples, part, floors, grids=grids)
    # Noise alone gives the projection a step, of one CUSUM's variance for each series taken.
    bias = sums[:, 0, 0] * noise.null(triples)[:, 0]
    bias = np.minimum(bias / np.maximum(sums[:, 1, 0], 1e-300), 1.0)
    odds = max(1 / noise.effective_series, LEAST_WANDER_ODDS)
    # Any of the panel's slow series could have been the one to pass for a sparse change.
    # That excuse weakens with each further series that shares the change.
    one_series = floors / LEADING_SHARE * (1 - LEADING_SHARE**0.5)
    sharing = np.divide(
        sums[:, 1, 0], one_series, out=np.full(len(floors), np.inf), where=floors > 0
    )
    rivals = (noise.slow_share * noise.n_series) ** (1 / np.maximum(sharing, 1))
    spread = bias**2 * (1 / np.maximum(sums[:, 0, 0], 1) + noise.pairs)
    asked = Projections(sums, grids, is_among(grids, edges), triples, part, bias, spread, rivals)
    log_tests = math.log10(SHARPNESS_TESTS_A_STEP * noise.n_dates)
    prior = Prior(float(odds), alpha * NEGLECTED, log_tests - math.log10(alpha))
    found = log_p_values(asked, clock, noise.curves.sums, noise.contrast.has_slopes, prior)
    return found.reshape(-1, parts).max(axis=1) - log_tests
