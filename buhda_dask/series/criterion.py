"""The criterion: a set of changes' log likelihood, averaged over the noises, less its cost."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, routine, subroutine
from ..model.kalman import Filter, add_gram, set_gains
from ..model.noises import Noises


class NoisePrior(NamedTuple):
    """A series has one of the noises, and coefficients that are either usual or odd.

    Each such pair is one *model*. Models are numbered by noise, with the usual ones first.
    """

    noises: Noises
    ridges: np.ndarray  # (2, column): the design's prior precision in a usual and an odd series
    log_prior: np.ndarray  # (component, model)


class Evidence(NamedTuple):
    """All that the likelihood of any subset of some changes needs, under every model."""

    gram: np.ndarray  # (column, column, model) of the changes and components, less the design
    log_determinant: np.ndarray  # (model): of the noise's covariance and the design's Gram matrix
    freedom: float  # of one component's residuals, before any change is fitted
    prior_squares: float  # that the variance's prior adds


@subroutine
def evidence_of(
    table: np.ndarray,
    ridge: np.ndarray,
    extra: np.ndarray,
    variance_prior: np.ndarray,
    prior: NoisePrior,
    work: Filter,
) -> Evidence:
    """Whiten a series by every noise, and fit its design.

    Args:
        table: (row, column) on the even grid of time: the design, the changes and the components.
        ridge: The prior precision of the changes' columns.
        extra: (row) the further white variance of each value, which is infinite in a gap.
        variance_prior: Its weight in values, and its value.
    """
    width, n_noises, n_design = table.shape[1], len(prior.noises.white), prior.ridges.shape[1]
    log_determinant = np.zeros(n_noises)
    set_gains(prior.noises, 0, np.ones(len(extra)), extra, work, log_determinant)
    whitened = np.zeros((width, width, n_noises))
    add_gram(prior.noises, 0, table, width, extra, work, whitened)
    gram = np.empty((width, width, 2 * n_noises))
    logs = np.empty(2 * n_noises)
    for kind in range(2):
        offset = kind * n_noises
        for a in range(width):
            for b in range(a, width):
                for noise in range(n_noises):
                    gram[a, b, offset + noise] = whitened[a, b, noise]
        for noise in range(n_noises):
            logs[offset + noise] = log_determinant[noise]
            for a in range(n_design + len(ridge)):
                precision = prior.ridges[kind, a] if a < n_design else ridge[a - n_design]
                gram[a, a, offset + noise] += precision
    pivots, ratio = np.ones(2 * n_noises), np.empty(2 * n_noises)
    for column in range(n_design):
        _eliminate(gram, column, ratio)
        for model in range(len(pivots)):
            pivots[model] *= max(gram[column, column, model], 1e-18)
        if column % 16 == 15 or column == n_design - 1:  # before the product can overflow
            for model in range(len(pivots)):
                logs[model] += math.log(pivots[model])
                pivots[model] = 1.0
    n_values = 0
    for variance in extra:
        n_values += variance < np.inf
    return Evidence(
        gram[n_design:, n_design:].copy(),
        logs,
        max(n_values - n_design + variance_prior[0], 1.0),
        variance_prior[0] * variance_prior[1],
    )


@routine
def _eliminate(gram: np.ndarray, column: int, ratio: np.ndarray) -> None:
    """Take one column's fit out of the upper triangle of the later ones, in every model."""
    for a in range(column + 1, len(gram)):
        for model in range(len(ratio)):
            ratio[model] = gram[column, a, model] / max(gram[column, column, model], 1e-12)
        for b in range(a, len(gram)):
            target, source = gram[a, b], gram[column, b]
            for model in range(len(ratio)):
                target[model] -= ratio[model] * source[model]


@subroutine
def residual_squares(evidence: Evidence, is_fitted: np.ndarray) -> np.ndarray:
    """Return the (component, model) sums of squares, with the changes' columns that are marked."""
    n_models = evidence.gram.shape[2]
    rows = [a for a in range(len(evidence.gram)) if a >= len(is_fitted) or is_fitted[a]]
    gram = np.empty((len(rows), len(rows), n_models))
    for a in range(len(rows)):
        for b in range(a, len(rows)):
            for model in range(n_models):
                gram[a, b, model] = evidence.gram[rows[a], rows[b], model]
    squares = np.empty((len(evidence.gram) - len(is_fitted), n_models))
    n_fitted = len(rows) - len(squares)
    for column in range(n_fitted):
        _eliminate(gram, column, squares[0])
    for component in range(len(squares)):
        for model in range(n_models):
            square = gram[n_fitted + component, n_fitted + component, model]
            squares[component, model] = max(square, 1e-9) + evidence.prior_squares
    return squares


@subroutine
def log_likelihoods(evidence: Evidence, is_fitted: np.ndarray) -> np.ndarray:
    """Return the (component, model) log likelihoods, with the changes' sizes at their best.

    The design's coefficients and the variance are integrated out.
    """
    logs = residual_squares(evidence, is_fitted)
    for component in range(len(logs)):
        for model in range(logs.shape[1]):
            fit = evidence.freedom * math.log(logs[component, model])
            logs[component, model] = -(evidence.log_determinant[model] + fit) / 2
    return logs


@routine
def averaged(logs: np.ndarray, log_prior: np.ndarray) -> float:
    """Return the log likelihood of all components, each averaged over the models."""
    total = 0.0
    for component in range(len(logs)):
        model = likeliest(logs[component], log_prior[component])
        largest = logs[component, model] + log_prior[component, model]
        share = 0.0
        for other in range(logs.shape[1]):
            log = logs[component, other] + log_prior[component, other] - largest
            share += math.exp(log) if log > -12 else 0.0
        total += largest + math.log(share)
    return total


@helper
def likeliest(logs: np.ndarray, log_prior: np.ndarray) -> int:
    best = 0
    for model in range(len(logs)):
        if logs[model] + log_prior[model] > logs[best] + log_prior[best]:
            best = model
    return best


@subroutine
def best_subset(
    evidence: Evidence, owners: np.ndarray, costs: np.ndarray, log_prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop the weakest change until none is left, and choose the best set along that path.

    Args:
        owners: The change to which each column belongs.
        costs: Of each change, in log likelihood.
        log_prior: (component, model).

    Returns:
        Which changes are kept; what the criterion would lose without each of them; and for each
        (component, model), the best criterion along the path if that component had that model.
    """
    is_in = np.ones(len(costs), np.bool_)
    logs = log_likelihoods(evidence, is_in[owners])
    value = averaged(logs, log_prior)  # the criterion, but for the cost of all the changes
    best_value, best, best_margins = value, is_in.copy(), np.zeros(len(costs))
    by_model = np.full(logs.shape, -np.inf)
    for n_left in range(len(costs), -1, -1):
        for component in range(len(logs)):
            own = slice(component, component + 1)
            others = value - averaged(logs[own], log_prior[own])
            for model in range(logs.shape[1]):
                known = by_model[component, model]
                by_model[component, model] = max(known, logs[component, model] + others)
        likelihood = averaged(logs, log_prior)
        margins = np.full(len(costs), np.inf)
        weakest = -1
        for k in range(len(costs)):
            if is_in[k]:
                is_in[k] = False
                without = log_likelihoods(evidence, is_in[owners])
                is_in[k] = True
                margins[k] = likelihood - averaged(without, log_prior) - costs[k]
                if weakest < 0 or margins[k] < margins[weakest]:
                    weakest, logs = k, without
        if value >= best_value:
            best_value, best, best_margins = value, is_in.copy(), margins
        if n_left:
            is_in[weakest] = False
            value -= margins[weakest]
    return best, best_margins, by_model
