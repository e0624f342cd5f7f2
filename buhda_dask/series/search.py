"""The search for the changes that maximise one series' criterion.

Changes are added, moved and replaced under a working noise, at first white. The criterion then
prunes them under all noises. If it finds another noise likelier, the search goes on under that.
"""

import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel, subroutine
from .._tuning import MOST_VARIANCE, OTHER_NOISE
from ..forms import NO_CHANGE
from ..model.kalman import Filter, filter_of
from ..model.panel import Timeline
from .changes import Change, Changes
from .columns import Series, columns_of, series_at, width_of
from .criterion import (
    Evidence,
    NoisePrior,
    best_subset,
    evidence_of,
    likeliest,
    log_likelihoods,
    residual_squares,
)
from .fit import Fit, design_fit, with_changes
from .outliers import weakest_stretch
from .priors import FormTable
from .proposals import Proposal, best_change, cost_of, places_beside

_ROUNDS = 2
_MOST_STRETCHES = 4  # of outliers, that are taken out in one round
_OUTLIER_WEIGHT = 1e-3


class Question(NamedTuple):
    """What is asked of every series."""

    timeline: Timeline
    waves: np.ndarray  # (step, 2)
    log_rates: np.ndarray  # (step): of outliers
    start_costs: np.ndarray  # (step)
    noise: NoisePrior
    forms: FormTable
    sudden_forms: FormTable  # in which all that take time cost too much
    critical: float
    min_size: int
    room: int  # for changes
    crowd: int  # proposals, from which there may be more
    weighs_noises: bool  # even of a series in which no change is proposed


class Answers(NamedTuple):
    """The last axis of each array is the series."""

    changes: Changes  # whose `strength` is that against outliers
    gains: np.ndarray  # (change): in log likelihood, less the cost of any slope after it
    log_likelihoods: np.ndarray  # (component, model): the best criterion under each model alone
    is_odd: np.ndarray  # whether its coefficients are likelier to be odd than usual
    crowding: np.ndarray  # 0, or if the proposals were a crowd, the variance that they left


class _Task(NamedTuple):
    """One series, with what the question says of each of its values."""

    series: Series
    cycles: np.ndarray
    start_costs: np.ndarray
    min_size: int
    room: int


@kernel
def search(
    components: np.ndarray,
    weights: np.ndarray,
    variance_priors: np.ndarray,
    question: Question,
    work: Filter,
    out: Answers,
) -> None:
    """Fill `out` for (component, step, series) values. Outliers that are found lose `weights`."""
    for j in range(weights.shape[1]):
        series = series_at(components, weights, j, question.timeline, question.waves)
        if len(series.time) > len(series.design) + 2:
            _search_one(series, variance_priors[:, j].copy(), question, work, out, j)
        for i, step in enumerate(series.steps):
            weights[step, j] = series.weights[i]


@subroutine
def _search_one(
    series: Series,
    variance_prior: np.ndarray,
    question: Question,
    work: Filter,
    out: Answers,
    j: int,
) -> None:
    forms, prior, steps = question.forms, question.noise, series.steps
    n_noises = len(prior.noises.white)
    room = min(question.room, (len(steps) - len(series.design) - 1) // 2)
    task = _Task(
        series,
        question.timeline.cycles[steps],
        question.start_costs[steps],
        question.min_size,
        room,
    )
    log_rates = question.log_rates[steps]
    rows = question.timeline.rows[steps] - question.timeline.rows[steps[0]]
    extra = np.full(rows[-1] + 1, np.inf)
    changes = [Change(0, 0, NO_CHANGE, 0.0) for _ in range(0)]
    pruned = changes
    model = 0  # white noise, and usual coefficients
    for turn in range(_ROUNDS):
        is_same = turn > 0
        for attempt in range(_MOST_STRETCHES + 1):
            for i in range(len(rows)):
                extra[rows[i]] = 1 / series.weights[i] - 1
            filter = filter_of(prior.noises, model % n_noises, rows, extra)
            base = design_fit(series, filter, prior.ridges[model // n_noises], variance_prior)
            changes = _improved(task, base, question, changes, turn > 0)
            if attempt == _MOST_STRETCHES or not _drop_outliers(
                series, changes, forms, log_rates, question.critical
            ):
                break
            is_same = False
        if (is_same and changes == pruned) or not (len(changes) or turn or question.weighs_noises):
            return
        columns, ridge = columns_of(series, forms, changes)
        table = _on_grid(rows, series.design, columns, series.values)
        evidence = evidence_of(table, ridge, extra, variance_prior, prior, work)
        owners = np.array([k for k, c in enumerate(changes) for _ in range(width_of(forms, c))])
        # A gradual change may stand for two jumps.
        if len(changes) + _count_gradual(changes) >= question.crowd:
            out.crowding[j] = _variance_left(evidence, len(owners), prior)
        costs = np.array([cost_of(forms, task.start_costs, change) for change in changes])
        is_kept, margins, by_model = best_subset(evidence, owners, costs, prior.log_prior)
        logs = log_likelihoods(evidence, is_kept[owners])
        pruned = [change for k, change in enumerate(changes) if is_kept[k]]
        _record(pruned, margins[is_kept], steps, forms, log_rates, out, j)
        for component in range(0 if turn else len(logs)):
            for other in range(logs.shape[1]):
                out.log_likelihoods[component, other, j] = by_model[component, other]
        found = likeliest(logs[0], prior.log_prior[0])
        out.is_odd[j] = found >= n_noises
        is_settled = len(pruned) == 0 or len(changes) == 1
        if is_settled and logs[0, found] < logs[0, model] + OTHER_NOISE:
            return
        changes, model = pruned.copy(), found


@subroutine
def _on_grid(
    rows: np.ndarray, design: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the three (column, value) arrays side by side, with the rows of the even grid."""
    table = np.zeros((rows[-1] + 1, len(design) + len(columns) + len(values)))
    offset = 0
    for part in (design, columns, values):
        for column in range(len(part)):
            for i in range(len(rows)):
                table[rows[i], offset + column] = part[column, i]
        offset += len(part)
    return table


@subroutine
def _variance_left(evidence: Evidence, n_columns: int, prior: NoisePrior) -> float:
    """Every noise has a variance of 1 from step to step, so more is left only by further jumps."""
    is_fitted = np.ones(n_columns, np.bool_)
    model = likeliest(log_likelihoods(evidence, is_fitted)[0], prior.log_prior[0])
    return float(residual_squares(evidence, is_fitted)[0, model] / evidence.freedom)


@subroutine
def _record(
    changes: list[Change],
    margins: np.ndarray,
    steps: np.ndarray,
    forms: FormTable,
    log_rates: np.ndarray,
    out: Answers,
    j: int,
) -> None:
    for k in range(len(out.gains)):
        out.changes.form[k, j] = NO_CHANGE
    for k, change in enumerate(changes):
        out.changes.start[k, j] = steps[change.start]
        out.changes.stop[k, j] = steps[change.stop]
        out.changes.form[k, j] = change.form
        out.changes.recovery[k, j] = change.recovery
        out.changes.strength[k, j] = weakest_stretch(changes, k, forms, log_rates)[0]
        out.gains[k, j] = margins[k] + forms.cost[change.form]


@subroutine
def _drop_outliers(
    series: Series, changes: list[Change], forms: FormTable, log_rates: np.ndarray, critical: float
) -> bool:
    """If outliers explain a change, drop it and weigh its values down. Return whether they do."""
    weakest, stretch = -1, (critical, 0, 0)
    for k in range(len(changes)):
        other = weakest_stretch(changes, k, forms, log_rates)
        if other[0] < stretch[0]:
            weakest, stretch = k, other
    if weakest >= 0:
        changes.pop(weakest)
        for i in range(stretch[1], stretch[2]):
            series.weights[i] *= _OUTLIER_WEIGHT
    return weakest >= 0


@subroutine
def _improved(
    task: _Task, base: Fit, question: Question, changes: list[Change], replaces: bool
) -> list[Change]:
    """Add changes under the working noise, after replacing those that there are if `replaces`.

    A gradual form can swallow several jumps, and is then never undone by adding more. So where
    there is one, the search also starts afresh with sudden forms alone.
    """
    forms = question.forms
    if replaces:
        changes = _replaced(task, base, forms, changes)
    n_known = len(changes)
    changes = _extended(task, base, forms, changes)
    if _count_gradual(changes) and len(changes) > n_known:
        sudden = _extended(task, base, question.sudden_forms, changes[:0])
        sudden = _replaced(task, base, question.sudden_forms, sudden)
        gain = _criterion(task, base, forms, sudden) - _criterion(task, base, forms, changes)
        if gain > 0 and len(sudden) >= len(changes):
            return sudden
    return changes


@subroutine
def _count_gradual(changes: list[Change]) -> int:
    count = 0
    for change in changes:
        count += change.stop > change.start
    return count


@subroutine
def _criterion(task: _Task, base: Fit, forms: FormTable, changes: list[Change]) -> float:
    """Return the criterion under the working noise alone."""
    total = -base.freedom / 2 * math.log(with_changes(base, task.series, forms, changes).squares)
    for change in changes:
        total -= cost_of(forms, task.start_costs, change)
    return total


@subroutine
def _proposal(task: _Task, base: Fit, forms: FormTable, changes: list[Change]) -> Proposal:
    fit = with_changes(base, task.series, forms, changes)
    places = places_beside(changes, forms, task.cycles, task.start_costs, task.min_size)
    return best_change(fit, task.series, forms, places)


@subroutine
def _inserted(changes: list[Change], change: Change) -> list[Change]:
    k = 0
    while k < len(changes) and changes[k].start <= change.start:
        k += 1
    longer = changes.copy()
    longer.insert(k, change)
    return longer


@subroutine
def _extended(task: _Task, base: Fit, forms: FormTable, changes: list[Change]) -> list[Change]:
    """Add the best change while it is worth its cost.

    Changes that are not yet fitted swell the residuals. So a change is also added if it would be
    worth its cost at the most variance that noise alone is likely to have.
    """
    while len(changes) < task.room:
        change, score, gain = _proposal(task, base, forms, changes)
        if change.form == NO_CHANGE:
            break
        cost = cost_of(forms, task.start_costs, change)
        if max(score + cost, gain / (2 * MOST_VARIANCE)) < cost:
            break
        changes = _inserted(changes, change)
    return changes


@subroutine
def _replaced(task: _Task, base: Fit, forms: FormTable, changes: list[Change]) -> list[Change]:
    """Replace each change, and then each two neighbours, by the best one beside the others."""
    best = _criterion(task, base, forms, changes)
    for size in (1, 2):
        k = 0
        while k + size <= len(changes):
            others = changes[:k] + changes[k + size :]
            change = _proposal(task, base, forms, others).change
            k += 1
            if change.form != NO_CHANGE and (size > 1 or change != changes[k - 1]):
                other = _inserted(others, change)
                value = _criterion(task, base, forms, other)
                if value > best:
                    changes, best = other, value
                    k -= size - 1
    return changes
