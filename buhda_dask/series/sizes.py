"""The sizes of series' changes and their design's coefficients, by weighted least squares."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel, subroutine
from ..forms import NO_CHANGE
from ..forms.season import first_harmonic
from ..model.cleaning import Cleaned
from ..model.panel import LINE, PanelModel, Timeline
from .changes import Change, Changes
from .columns import columns_of, series_at, width_of
from .fit import dot, subtract
from .priors import ChangePrior, FormTable, form_table


class Sizes(NamedTuple):
    """In noise scales, and less the panel's centre. The last axis of each array is the series."""

    design: np.ndarray  # (band, column)
    changes: np.ndarray  # (change, 2, band): of each change's columns; 0 for one that it lacks
    level_before: np.ndarray  # (change, band): the line and the earlier changes, at the last value
    residuals: np.ndarray  # (band, step), with NaN in gaps; no steps unless they are asked for


def sizes_of(
    series: Cleaned,
    changes: Changes,
    is_free: np.ndarray,
    model: PanelModel,
    prior: ChangePrior,
    with_residuals: bool = False,
) -> Sizes:
    """Fit each series' changes. Those that `is_free` marks do not shrink towards the panel."""
    timeline = model.timeline
    n_bands, n_steps, n_series = series.values.shape
    out = Sizes(
        design=np.empty((n_bands, timeline.design.shape[1], n_series)),
        changes=np.zeros((len(changes.form), 2, n_bands, n_series)),
        level_before=np.zeros((len(changes.form), n_bands, n_series)),
        residuals=np.full((n_bands, n_steps * with_residuals, n_series), np.nan, np.float32),
    )
    ridges = np.where(is_free[:, None], timeline.free_ridge, model.ridge)
    waves = first_harmonic(timeline.cycles)
    forms = form_table(prior, model)
    _fit_all(series.values, series.weights, changes, ridges, timeline, waves, forms, out)
    return out


@kernel
def _fit_all(
    values: np.ndarray,
    weights: np.ndarray,
    changes: Changes,
    ridges: np.ndarray,
    timeline: Timeline,
    waves: np.ndarray,
    forms: FormTable,
    out: Sizes,
) -> None:
    for j in range(weights.shape[1]):
        series = series_at(values, weights, j, timeline, waves)
        n_design = len(series.design)
        rank = np.zeros(len(weights), np.int64)
        for i, step in enumerate(series.steps):
            rank[step] = i
        own = [
            Change(
                rank[changes.start[k, j]],
                rank[changes.stop[k, j]],
                changes.form[k, j],
                changes.recovery[k, j],
            )
            for k in range(len(changes.form))
            if changes.form[k, j] != NO_CHANGE
        ]
        columns, ridge = columns_of(series, forms, own)
        rows = [series.design[c] for c in range(n_design)]
        rows += [columns[c] for c in range(len(columns))]
        rows += [series.values[band] for band in range(len(values))]
        precisions = [ridges[j, c] for c in range(n_design)] + list(ridge)
        solution = _solved(rows, series.weights, precisions)
        for band in range(len(values)):
            for c in range(n_design):
                out.design[band, c, j] = solution[band, c]
            level = np.zeros(len(series.steps))
            for c in range(LINE):
                subtract(level, -solution[band, c], rows[c])
            c = n_design
            for k, change in enumerate(own):
                out.level_before[k, band, j] = level[change.start - 1]
                for part in range(width_of(forms, change)):
                    out.changes[k, part, band, j] = solution[band, c]
                    if not forms.is_seasonal[change.form]:
                        subtract(level, -solution[band, c], rows[c])
                    c += 1
            if out.residuals.shape[1]:
                for c in range(len(precisions)):
                    subtract(series.values[band], solution[band, c], rows[c])
                for i, step in enumerate(series.steps):
                    out.residuals[band, step, j] = series.values[band, i]


@subroutine
def _solved(rows: list[np.ndarray], weights: np.ndarray, ridge: list[float]) -> np.ndarray:
    """Return the (band, column) coefficients. `rows` holds the columns, and then the bands."""
    width, k = len(rows), len(ridge)
    gram = np.empty((k, width))
    weighted = np.empty(len(weights))
    for a in range(k):
        row = rows[a]
        for i in range(len(weights)):
            weighted[i] = row[i] * weights[i]
        for b in range(a, width):
            gram[a, b] = dot(weighted, rows[b])
        whole = gram[a, a] + ridge[a]
        gram[a, a] = whole
        for c in range(a):
            subtract(gram[a, a:], gram[c, a] / gram[c, c], gram[c, a:])
        if not gram[a, a] > 1e-11 * whole:  # a column that the others span is left out
            gram[a, a] = np.inf
    solution = np.empty((width - k, k))
    for band in range(width - k):
        for a in range(k - 1, -1, -1):
            known = dot(gram[a, a + 1 : k], solution[band, a + 1 :])
            solution[band, a] = (gram[a, k + band] - known) / gram[a, a]
    return solution
