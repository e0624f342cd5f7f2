"""The criterion: a set of changes' log likelihood, averaged over the noises, less its cost.

Backward elimination drops the weakest change until none is left, and keeps the best set on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel, routine
from ..forms import NO_CHANGE
from ..model.kalman import Filter, add_grams
from .changes import Changes
from .columns import change_at, cost_of, set_all_columns, width_of
from .question import Batch, Question
from .recurrence import CANDIDATE, log_prior_odds


class Pruned(NamedTuple):
    """The last axis of each array is the series."""

    criterion: np.ndarray  # of the changes that are kept
    margins: np.ndarray  # (change): what the criterion would lose without it; NaN if it is dropped
    log_likelihoods: np.ndarray  # (model): of the first component, with the changes that are kept
    best_by_model: np.ndarray  # (component, model): the best criterion if it had that model alone
    variance_left: np.ndarray  # by all the changes, under the first component's likeliest model


class _Evidence(NamedTuple):
    """All that the likelihood of any subset of a series' changes needs, under every model."""

    gram: np.ndarray  # (column, column, model), upper triangle: design, changes and components
    log_determinant: np.ndarray  # (model): of the noise's covariance and the design's Gram matrix
    log_prior: np.ndarray  # (component, model)
    freedom: float  # of one component's residuals, before any change is fitted
    prior_squares: float  # that the variance's prior adds


def pruned(batch: Batch, question: Question, which: np.ndarray, changes: Changes) -> Pruned:
    """Choose among the `changes` of the series whose indices in the batch are `which`."""
    n_components, n_models = question.noise.log_prior.shape
    out = Pruned(
        criterion=np.empty(len(which)),
        margins=np.full(changes.form.shape, np.nan),
        log_likelihoods=np.empty((n_models, len(which))),
        best_by_model=np.full((n_components, n_models, len(which)), -np.inf),
        variance_left=np.empty(len(which)),
    )
    width = question.timeline.design.shape[1] + 2 * question.room + n_components
    _prune_all(batch, question, which, changes, Filter.of(width), out)
    return out


@kernel
def _prune_all(
    batch: Batch, question: Question, which: np.ndarray, changes: Changes, work: Filter, out: Pruned
) -> None:
    timeline = question.timeline
    forms = question.forms
    prior = question.noise
    n_steps, n_design = timeline.design.shape
    n_components, n_models = prior.log_prior.shape
    room = len(changes.form)
    columns, ridge = np.empty((2 * room + 1, n_steps)), np.empty(2 * room)
    candidates = np.empty(room, CANDIDATE)
    extra = np.empty(timeline.rows[-1] - timeline.rows[0] + 1)
    logs = np.empty((n_components + 1, n_models))
    for own in range(len(which)):
        j = which[own]
        n_changes = 0
        first = n_design
        while n_changes < room and changes.form[n_changes, own] != NO_CHANGE:
            change = change_at(changes, n_changes, own)
            candidate = candidates[n_changes]
            candidate["first"] = first
            candidate["last"] = first = first + width_of(forms, change)
            candidate["cost"] = cost_of(forms, change) + question.start_costs[change.start]
            candidate["middle"] = (change.start + change.stop) / 2
            candidate["duration"] = change.stop - change.start + 1
            candidate["form"] = change.form
            candidate["log_share"] = forms[change.form]["log_share"]
            candidate["is_in"] = True
            n_changes += 1
        n_columns = set_all_columns(question.times, forms, changes, own, columns, ridge)
        width = n_design + n_columns + n_components

        # The filter runs along the even grid of time, from the series' first value to its last.
        table = np.empty((len(extra), width))
        origin = -1
        n_rows = 0
        n_values = 0
        for t in range(n_steps):
            if batch.weights[j, t] > 0:
                origin = origin if n_values else timeline.rows[t]
                row = timeline.rows[t] - origin
                for gap in range(n_rows, row):
                    extra[gap] = np.inf
                extra[row] = 1 / np.float64(batch.weights[j, t]) - 1
                for c in range(n_design):
                    table[row, c] = timeline.design[t, c]
                for c in range(n_columns):
                    table[row, n_design + c] = columns[c, t]
                for c in range(n_components):
                    table[row, n_design + n_columns + c] = batch.components[j, c, t]
                n_rows = row + 1
                n_values += 1
        weight, variance = batch.variance_prior[j, 0], batch.variance_prior[j, 1]
        evidence = _Evidence(
            np.zeros((width, width, n_models)),
            np.zeros(n_models),
            prior.log_prior,
            max(n_values - n_design + weight, 1.0),
            weight * variance,
        )
        add_grams(
            prior.noises, table, extra[:n_rows], work, evidence.gram, evidence.log_determinant
        )
        _fit_everything(evidence, prior.ridges, ridge[:n_columns], logs[0])
        _eliminate(evidence, candidates[:n_changes], question.may_recur, logs, out, own)


@routine
def _fit_everything(
    evidence: _Evidence, ridges: np.ndarray, ridge: np.ndarray, work: np.ndarray
) -> None:
    """Copy the Gram matrices to the unshrunk models, add the priors, and fit every column."""
    gram = evidence.gram
    logs = evidence.log_determinant
    n_noises = len(logs) // 2
    n_design = ridges.shape[1]
    for a in range(len(gram)):
        for b in range(a, len(gram)):
            shrunk, unshrunk = gram[a, b, :n_noises], gram[a, b, n_noises:]
            for noise in range(n_noises):
                unshrunk[noise] = shrunk[noise]
    for noise in range(n_noises):
        logs[n_noises + noise] = logs[noise]
        for a in range(n_design + len(ridge)):
            gram[a, a, noise] += ridges[0, a] if a < n_design else ridge[a - n_design]
            gram[a, a, n_noises + noise] += ridges[1, a] if a < n_design else ridge[a - n_design]
    for column in range(n_design + len(ridge)):
        _sweep(gram, column, min(column + 1, n_design), 1.0, work)
    for model in range(len(logs)):
        product = 1.0
        for column in range(n_design):
            product *= -gram[column, column, model]
            if column % 16 == 15 or column == n_design - 1:  # before the product can overflow
                logs[model] -= math.log(product)
                product = 1.0


@routine
def _sweep(gram: np.ndarray, k: int, first: int, sign: float, ratio: np.ndarray) -> None:
    """Take column `k` into the fit (`sign` 1) or out of it (-1), in every model.

    This is Goodnight's sweep operator, on the rows from `first` on. The rows of fitted columns then
    hold their estimates for each component, and their negated covariance.
    """
    inverse = gram[k, k]
    for model in range(len(ratio)):
        inverse[model] = -sign / max(sign * inverse[model], 1e-12)
    for a in range(first, len(gram)):
        if a != k:
            row = gram[min(a, k), max(a, k)]
            for model in range(len(ratio)):
                ratio[model] = row[model] * inverse[model]
            for b in range(a, len(gram)):
                if b != k:
                    target, source = gram[a, b], gram[min(b, k), max(b, k)]
                    for model in range(len(ratio)):
                        target[model] += ratio[model] * source[model]
            for model in range(len(ratio)):
                row[model] = -sign * ratio[model]


@routine
def _log_likelihood(evidence: _Evidence, first: int, last: int, logs: np.ndarray) -> float:
    """Return the log likelihood without the fitted columns from `first` to before `last`.

    The sizes of the other changes are at their best. The design's coefficients and the variance are
    integrated out. `logs` gets a row for each component, with its log likelihood in each model. Its
    last row gets the components' averages over the models, whose sum is the result.
    """
    gram = evidence.gram
    n_components = len(evidence.log_prior)
    result = 0.0
    for component in range(n_components):
        y = len(gram) - n_components + component
        own = logs[component]
        for model in range(len(own)):
            squares = gram[y, y, model]
            if last > first:
                squares -= gram[first, y, model] ** 2 / gram[first, first, model]
            if last > first + 1:
                slope = gram[first, first + 1, model] / gram[first, first, model]
                size = gram[first + 1, y, model] - slope * gram[first, y, model]
                variance = slope * gram[first, first + 1, model] - gram[first + 1, first + 1, model]
                squares += size * size / max(variance, 1e-300)
            fit = evidence.freedom * math.log(max(squares, 1e-9) + evidence.prior_squares)
            own[model] = -(evidence.log_determinant[model] + fit) / 2
        log_prior = evidence.log_prior[component]
        best = _likeliest(own, log_prior)
        largest = own[best] + log_prior[best]
        share = 0.0
        for model in range(len(own)):
            log = own[model] + log_prior[model] - largest
            share += math.exp(log) if log > -12 else 0.0
        logs[-1, component] = largest + math.log(share)
        result += logs[-1, component]
    return result


@helper
def _likeliest(logs: np.ndarray, log_prior: np.ndarray) -> int:
    best = 0
    for model in range(len(logs)):
        if logs[model] + log_prior[model] > logs[best] + log_prior[best]:
            best = model
    return best


@routine
def _eliminate(
    evidence: _Evidence,
    candidates: np.ndarray,
    may_recur: bool,
    logs: np.ndarray,
    out: Pruned,
    own: int,
) -> None:
    """Fill `out` for one series. No change's margin is more than that of its whole set."""
    gram = evidence.gram
    n_components = len(evidence.log_prior)
    y = len(gram) - n_components
    best = criterion = -np.inf
    for n_left in range(len(candidates), -1, -1):
        weakest = -1
        costs = 0.0
        for k in range(len(candidates)):
            one = candidates[k]
            if one["is_in"]:
                one["margin"] = (
                    -_log_likelihood(evidence, one["first"], one["last"], logs) - one["cost"]
                )
                costs += one["cost"]
                weakest = (
                    k if weakest < 0 or one["margin"] < candidates[weakest]["margin"] else weakest
                )
        likelihood = _log_likelihood(evidence, 0, 0, logs)
        model = _likeliest(logs[0], evidence.log_prior[0])
        variance = (gram[y, y, model] + evidence.prior_squares) / evidence.freedom
        for k in range(len(candidates)):
            first = candidates[k]["first"]
            candidates[k]["size"] = gram[first, y, model]
            candidates[k]["variance"] = -gram[first, first, model] * variance
        odds = log_prior_odds(candidates, -1) if may_recur else 0.0
        criterion = likelihood + odds - costs
        if n_left == len(candidates):
            out.variance_left[own] = variance
        for component in range(n_components):
            others = criterion - logs[-1, component]
            for model in range(logs.shape[1]):
                known = out.best_by_model[component, model, own]
                out.best_by_model[component, model, own] = max(
                    known, logs[component, model] + others
                )
        if criterion >= best:
            best = criterion
            for k in range(len(candidates)):
                margin = likelihood + candidates[k]["margin"]
                if may_recur and candidates[k]["is_in"]:
                    margin += odds - log_prior_odds(candidates, k)
                out.margins[k, own] = margin if candidates[k]["is_in"] else np.nan
            for model in range(logs.shape[1]):
                out.log_likelihoods[model, own] = logs[0, model]
        if n_left:
            for column in range(candidates[weakest]["first"], candidates[weakest]["last"]):
                _sweep(gram, column, candidates[0]["first"], -1.0, logs[0])
            candidates[weakest]["is_in"] = False
    out.criterion[own] = best
    for k in range(len(candidates)):
        if out.margins[k, own] > best - criterion:
            out.margins[k, own] = best - criterion
