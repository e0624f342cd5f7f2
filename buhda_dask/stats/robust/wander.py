"""One series' evidence for a change, over many models of its noise: equation (15)."""

import math
from typing import NamedTuple

import numpy as np

from ..._jit import helper, kernel, subroutine
from ..._tuning import TRANSITION_COST, TRANSITIONS, TRIM, WALK_ODDS
from ...kernels.lanes import LANES
from ...kernels.tails import student_tail
from .kalman import BEND, DIFFUSE, SLOPE, WALK, kalman_filter, noise_models
from .stretches import (
    FEWEST_FREEDOM,
    JUMP,
    SIZE,
    VARIANCE,
    leave_out,
    standardise,
    stretches,
    subtract_bias,
)


class Projections(NamedTuple):
    """A row for each."""

    sums: np.ndarray  # from `kernels.projection`
    grids: np.ndarray
    is_edge: np.ndarray  # where a grid meets a candidate change
    triples: np.ndarray
    parts: np.ndarray  # 0 for a jump and 1 for a bend
    bias: np.ndarray  # the share of the change that choosing the direction has made
    bias_variance: np.ndarray
    rivals: np.ndarray  # multiplies the p-value of the stationary models but white noise


class Prior(NamedTuple):
    odds: float  # against white noise
    neglected: float  # the share of the posterior whose models may be left out
    enough: float  # evidence, beyond which none is looked for


def log_p_values(
    asked: Projections, clock: np.ndarray, curve: np.ndarray, has_slopes: bool, prior: Prior
) -> np.ndarray:
    """-log10 of each projection's p-value. `curve` is the panel's variance of sums."""
    out, spans = np.empty(len(asked.sums)), asked.grids[:, -1] - asked.grids[:, 0]
    octaves = np.maximum(np.ceil(np.log2(spans)), 4).astype(int)
    for octave in np.unique(octaves).tolist():
        at = np.flatnonzero(octaves == octave)
        some = Projections(*(array[at] for array in asked))
        out[at] = _log_p_values(some, clock, curve, has_slopes, prior, *noise_models(octave))
    return out


@kernel
def _log_p_values(
    asked: Projections,
    clock: np.ndarray,
    curve: np.ndarray,
    has_slopes: bool,
    prior: Prior,
    models: np.ndarray,
    deviations: np.ndarray,
) -> np.ndarray:
    out = np.zeros(len(asked.sums))
    for i in range(len(out)):
        triple, part, bias = asked.triples[i], asked.parts[i], asked.bias[i]
        rows, ends, at = stretches(
            asked.sums[i], asked.grids[i], asked.is_edge[i], triple, part, clock
        )
        if not 0 < at < len(rows):
            continue
        if bias > 0:
            subtract_bias(rows, ends, triple, bias, curve, has_slopes)
        scale = 1.0
        for gap in TRANSITIONS:
            if out[i] >= prior.enough or (gap and not leave_out(rows, at, gap)):
                break
            level_freedom, rescaled = standardise(rows, at)
            scale *= rescaled
            test = (
                at,
                part,
                has_slopes,
                level_freedom,
                asked.bias_variance[i] / scale,
                asked.rivals[i],
            )
            found = _least_evidence(rows, test, prior, models, deviations)
            out[i] = max(out[i], found - TRANSITION_COST * (gap > 0))
    return out


@subroutine
def _least_evidence(
    rows: np.ndarray, test: tuple, prior: Prior, models: np.ndarray, deviations: np.ndarray
) -> float:
    """Equation (15): the largest p-value among the models that hold nearly all of the posterior.

    The model is the same for every test of the search, so the chance of having left out the true
    one is paid once, and not for each test (Berger and Boos).
    """
    at, part, has_slopes, level_freedom, bias_variance, rivals = test
    singles = 0
    freedom = near_freedom = -2.0 - 2 * has_slopes
    for g in range(len(rows)):
        gained = (rows[g, VARIANCE] > 0) - (1 + has_slopes) * rows[g, JUMP]
        freedom, near_freedom = freedom + gained, near_freedom + gained * (rows[g, SIZE] == 1)
        singles += rows[g, SIZE] == 1 and rows[g, VARIANCE] > 0
    if near_freedom < max(FEWEST_FREEDOM, singles / 2):  # the edges leave too little to judge by
        return np.inf
    n_models, fitted = len(models) * LANES, np.empty((7, LANES))
    log_weights, log_p, best = np.empty(n_models), np.empty(n_models), -np.inf
    for group in range(len(models)):
        kalman_filter(rows, at, part, has_slopes, models[group], deviations[group], fitted)
        for lane in range(LANES):
            k, yy, xy, xx = group * LANES + lane, fitted[0, lane], fitted[1, lane], fitted[2, lane]
            size = xy / xx
            residual = max(yy - size * xy, 1e-12 * yy, 1e-6)
            weight = -(freedom * math.log(residual) + fitted[6, lane] + math.log(xx)) / 2
            if models[group, SLOPE, lane] and not has_slopes:
                weight += math.log(DIFFUSE / TRIM**2) / 2  # its prior is a few scales, not diffuse
            is_walk = models[group, WALK, lane] > 0 or models[group, BEND, lane] > 0
            if is_walk:
                weight += math.log(WALK_ODDS)
            log_weights[k] = weight + (math.log(prior.odds / (n_models - 1)) if k else 0.0)
            best = max(best, log_weights[k])
            # The noise may be less far from the change, where its level is not known.
            near = fitted[3, lane] - 2 * size * fitted[4, lane] + size**2 * fitted[5, lane]
            variance = max(residual / freedom, near / near_freedom) / xx + bias_variance
            square = max(size, 0.0) ** 2 / variance
            log_p[k] = student_tail(square, min(freedom, level_freedom))
            # A series is chosen for its CUSUM, which says nothing of a walk's step at one date.
            log_p[k] -= math.log10(rivals) if k and not is_walk else 0.0
    for k in range(n_models):
        log_weights[k] = math.exp(log_weights[k] - best)
    return _quantile(log_p, log_weights, prior.neglected / rivals)


@helper
def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The least value that has more than `share` of the weight at or below it."""
    whole, found = 0.0, np.inf
    for weight in weights:
        whole += weight
    for value in values:
        below = 0.0
        for k in range(len(values)):
            below += weights[k] * (values[k] <= value)
        found = min(found, value) if below > share * whole else found
    return found
