"""Forward selection: changes are added to a series one at a time, under one working noise."""

import math
from typing import NamedTuple

import numpy as np

from .._jit import kernel
from .._tuning import MOST_VARIANCE
from ..forms import NO_CHANGE
from ..kernels.vectors import dot
from ..model.kalman import set_filter, whiten_from
from .changes import Change, Changes
from .columns import Times, change_at, cost_of, ridge_of, set_columns, width_of
from .fit import Fit, add_column
from .proposals import Context, Places, best_change, close_places, open_places
from .question import Batch, Question
from .recurrence import USUAL_SAVING


class Selection(NamedTuple):
    changes: Changes
    criterion: np.ndarray  # (series): under the working noise alone


def extended(
    batch: Batch,
    question: Question,
    which: np.ndarray,
    models: np.ndarray,
    changes: Changes,
    exactly: int | None = None,
) -> Selection:
    """Add each series' best further change for as long as that is worth its cost.

    Args:
        which: The indices of the series in the batch.
        models: The working model of each of them.
        changes: Theirs so far, with unused rows for more.
        exactly: Add so many, whatever they are worth.
    """
    changes = changes.copy()
    criterion = np.empty(len(which))
    limits = np.minimum(
        changes.counts + (question.room if exactly is None else exactly), question.room
    )
    _extend(batch, question, which, models, changes, limits, exactly is not None, criterion)
    return Selection(changes.in_order(), criterion)


@kernel
def _extend(
    batch: Batch,
    question: Question,
    which: np.ndarray,
    models: np.ndarray,
    changes: Changes,
    limits: np.ndarray,
    is_forced: bool,
    criterion: np.ndarray,
) -> None:
    """Changes that are not yet fitted swell the residuals. So a change is also added if it would
    be worth its cost at the most variance that noise alone is likely to have."""
    timeline = question.timeline
    forms = question.forms
    noises = question.noise.noises
    n_steps, n_design = timeline.design.shape
    n_components = batch.components.shape[1]
    n_noises = len(noises.white)
    steps, ranks = np.empty(n_steps, np.int64), np.empty(n_steps, np.int64)
    lenience = USUAL_SAVING * question.may_recur
    products = np.empty(n_design + 2 * question.room + n_components)
    for own in range(len(which)):
        j = which[own]
        size = 0
        for t in range(n_steps):
            steps[size], ranks[t] = t, size
            size += batch.weights[j, t] > 0

        # From here on the series has no gaps.
        times = Times(np.empty(size), np.empty(size), np.empty((2, size)), question.times.span)
        places = Places(np.empty((2, size), np.int64), np.empty(size))
        rows = np.empty(size, np.int64)
        weights = np.empty(size)
        cycles = np.empty(size)
        basis = np.empty((n_design + 2 * question.room + 1, size))
        residuals, filter = np.empty((n_components, size)), np.empty((7, size))
        for i in range(size):
            t = steps[i]
            times.time[i] = question.times.time[t]
            times.time_before[i] = question.times.time_before[t]
            times.waves[0, i] = question.times.waves[0, t]
            times.waves[1, i] = question.times.waves[1, t]
            places.cost[i] = question.start_costs[t]
            rows[i] = timeline.rows[t]
            weights[i] = batch.weights[j, t]
            cycles[i] = timeline.cycles[t]
            for column in range(n_design):
                basis[column, i] = timeline.design[t, column]
            for component in range(n_components):
                residuals[component, i] = batch.components[j, component, t]
        open_places(places, cycles, question.end_size)
        set_filter(noises, models[own] % n_noises, rows, weights, filter)

        squares = n_components * batch.variance_prior[j, 0] * batch.variance_prior[j, 1]
        for component in range(n_components):
            whiten_from(filter, residuals[component], 0)
            squares += dot(residuals[component], residuals[component])
        for column in range(n_design):
            ridge = question.noise.ridges[models[own] // n_noises, column]
            squares -= add_column(filter, basis[: column + 1], ridge, residuals, products)

        work = np.empty((n_components + 3, size + 1))
        rank = n_design
        costs = 0.0
        for row in range(min(limits[own], max((size - n_design - 1) // 2, 1))):
            start, stop, form, recovery = change_at(changes, row, own)
            if form != NO_CHANGE:
                change = Change(ranks[start], ranks[stop], form, recovery)
            else:
                freedom = max(n_components * (size + batch.variance_prior[j, 0] - rank), 1.0)
                fit = Fit(filter, basis[:rank], residuals, max(squares, 1e-9), freedom)
                change, score, gain = best_change(Context(fit, times, forms, places, work))
            cost = cost_of(forms, change) + places.cost[change.start]
            if form == NO_CHANGE:
                is_worth = max(score + cost, gain / (2 * MOST_VARIANCE)) >= cost - lenience
                if change.form == NO_CHANGE or not (is_worth or is_forced):
                    break
                changes.start[row, own] = steps[change.start]
                changes.stop[row, own] = steps[change.stop]
                changes.form[row, own] = change.form
                changes.recovery[row, own] = change.recovery
            costs += cost
            close_places(
                places, change, forms[change.form]["is_seasonal"], cycles, question.min_size
            )
            set_columns(times, forms, change, basis[rank:])
            for column in range(width_of(forms, change)):
                for i in range(change.start):
                    basis[rank, i] = 0.0
                rank += 1
                ridge = ridge_of(forms, change, column)
                squares -= add_column(filter, basis[:rank], ridge, residuals, products)
        freedom = max(n_components * (size + batch.variance_prior[j, 0] - n_design), 1.0)
        criterion[own] = -freedom / 2 * math.log(max(squares, 1e-9)) - costs
