"""A cheap look at every series, which passes on those that could hold a change.

It sums the residuals over stretches that outline the forms: from a step to an end, over a short
time, and from a step on against the season's first harmonic. A series passes if
one of them gains as much as the change that it outlines would cost.
"""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import MOST_VARIANCE
from ..forms.season import first_harmonic
from ..kernels.memory import empty, temporaries
from ..model.centring import counts_of
from ..model.panel import PanelModel
from .priors import ChangePrior, form_table

_SEASONAL_PLACES = 48


class Stretches(NamedTuple):
    carriers: np.ndarray  # (carrier, step): what multiplies the residuals. Two add their squares
    first: np.ndarray  # (stretch)
    last: np.ndarray  # (stretch): one past its end
    limits: np.ndarray  # (stretch): of its squared sum over its weight, for a series to pass


def stretches_for(model: PanelModel, prior: ChangePrior) -> list[Stretches]:
    """Return the stretches of the level, and those of the season if that may change."""
    n_steps = len(model.timeline.clock)
    forms = form_table(prior, model)
    limit = 2 * forms["cost"]
    # A step is told by the shorter side of it, whose own weight then matters most.
    steps = np.arange(1, n_steps)
    is_early = steps < n_steps // 2
    first, last = [np.where(is_early, 0, steps)], [np.where(is_early, steps, n_steps)]
    limits = [np.full(len(steps), limit[~forms["is_seasonal"]].min())]
    of_passing = (
        2 * np.where(forms["heals"], forms["cost"], forms["cost"] + forms["fading_cost"]).min()
    )
    length = 3
    while length <= n_steps // 3:
        first.append(np.arange(0, n_steps - length + 1, length // 3))
        last.append(first[-1] + length)
        limits.append(np.full(len(first[-1]), of_passing))
        length *= 2
    parts = [_stretches(model, np.ones((1, n_steps)), *map(np.concatenate, (first, last, limits)))]
    if (of_season := limit[forms["is_seasonal"]].min(initial=np.inf)) < np.inf:
        places = np.linspace(0, n_steps, _SEASONAL_PLACES + 2)[1:-1].astype(int)
        is_early = places < n_steps // 2
        ends = np.where(is_early, 0, places), np.where(is_early, places, n_steps)
        waves = first_harmonic(model.timeline.cycles).T
        parts.append(_stretches(model, waves, *ends, np.full(len(places), of_season)))
    return parts


def _stretches(
    model: PanelModel, carriers: np.ndarray, first: np.ndarray, last: np.ndarray, limits: np.ndarray
) -> Stretches:
    """Lower each limit to the share of its stretch that the design leaves in a usual series."""
    design = model.timeline.design
    weights = 1 / model.timeline.variance
    factor = np.linalg.cholesky(design.T * weights @ design + np.diag(model.ridge + 1e-9))
    basis = np.linalg.solve(factor, design.T * weights)

    def sums(values: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
        return np.asarray(running[..., last] - running[..., first])

    whole = sums(weights * np.square(carriers).sum(axis=0))
    fitted = np.square(sums(carriers[:, None] * basis)).sum(axis=(0, 1))
    left = np.maximum(whole - fitted, 1e-3) / np.maximum(sums(weights), 1e-9) / len(carriers)
    return Stretches(np.array(carriers, np.float32, order="C"), first, last, limits * left)


def may_change(residuals: np.ndarray, weights: np.ndarray, parts: list[Stretches]) -> np.ndarray:
    """Mark the series that pass, given their whitened (component, step, series) residuals."""
    excess = np.zeros(weights.shape[1], np.float32)
    counts = len(residuals) * counts_of(np.greater(weights, 0, out=empty(weights.shape, bool)))
    squares = np.einsum("cts,cts,ts->s", residuals, residuals, weights)
    variance = np.minimum(squares / counts, MOST_VARIANCE).astype(np.float32)
    for stretches in parts:
        with temporaries():
            n_sums = len(residuals) * len(stretches.carriers) + 1
            work = empty((n_sums, len(weights) + 1, len(excess)), np.float32)
            work[:, 0] = 0
            _raise_excess(residuals, weights, variance, stretches, work, excess)
    return excess > 0


@kernel
def _raise_excess(
    residuals: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    stretches: Stretches,
    work: np.ndarray,
    excess: np.ndarray,
) -> None:
    """Raise each series' `excess` to the most by which any stretch exceeds its limit."""
    n_components, n_steps, n_series = residuals.shape
    carriers = stretches.carriers
    totals, sums = work[0], work[1:]
    for t in range(n_steps):
        before = totals[t]
        after = totals[t + 1]
        own = weights[t]
        for j in range(n_series):
            after[j] = before[j] + own[j] * variance[j]
        for row in range(len(sums)):
            carrier = carriers[row // n_components, t]
            before = sums[row, t]
            after = sums[row, t + 1]
            values = residuals[row % n_components, t]
            for j in range(n_series):
                after[j] = before[j] + carrier * own[j] * values[j]
    squares = np.empty(n_series, np.float32)
    for k in range(len(stretches.first)):
        first, last = stretches.first[k], stretches.last[k]
        limit = np.float32(stretches.limits[k])
        for j in range(n_series):
            squares[j] = -limit * (totals[last, j] - totals[first, j] + np.float32(0.01))
        for row in range(len(sums)):
            for j in range(n_series):
                inside = sums[row, last, j] - sums[row, first, j]
                squares[j] += inside * inside
        for j in range(n_series):
            excess[j] = max(excess[j], squares[j])
