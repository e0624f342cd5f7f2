"""The sizes of series' changes and their design's coefficients, by weighted least squares."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from ..kernels.vectors import dot, subtract
from ..model.cleaning import Cleaned
from ..model.panel import LINE, PanelModel
from .changes import Changes
from .columns import Times, change_at, set_all_columns, times_of, width_of
from .priors import form_shapes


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
    with_residuals: bool = False,
    must_bend: bool = False,
) -> Sizes:
    """Fit each series' changes. Those that `is_free` marks do not shrink towards the panel."""
    timeline = model.timeline
    n_bands, n_steps, n_series = series.values.shape
    out = Sizes(
        design=np.empty((n_bands, timeline.design.shape[1], n_series)),
        changes=np.zeros((len(changes.form), 2, n_bands, n_series)),
        level_before=np.zeros((len(changes.form), n_bands, n_series)),
        residuals=np.empty((n_bands, n_steps * with_residuals, n_series), np.float32),
    )
    ridges = np.where(is_free[:, None], timeline.free_ridge, model.ridge)
    design = np.array(timeline.design.T, order="C")
    times = times_of(timeline)
    forms = form_shapes()
    forms["must_bend"] = must_bend
    _fit_all(series.values, series.weights, changes, ridges, design, times, forms, out)
    return out


@kernel
def _fit_all(
    values: np.ndarray,
    weights: np.ndarray,
    changes: Changes,
    ridges: np.ndarray,
    design: np.ndarray,
    times: Times,
    forms: np.ndarray,
    out: Sizes,
) -> None:
    n_bands, n_steps, n_series = values.shape
    n_design, room = len(design), len(changes.form)
    most = n_design + 2 * room
    rows, ridge = np.empty((most + n_bands, n_steps)), np.empty(most)
    gram, solution = np.empty((most, most + n_bands)), np.empty((n_bands, most))
    own, weighted = np.empty(n_steps), np.empty(n_steps)
    is_level = np.empty(most, np.bool_)
    for c in range(n_design):
        is_level[c] = c < LINE
        for t in range(n_steps):
            rows[c, t] = design[c, t]
    for j in range(n_series):
        for c in range(n_design):
            ridge[c] = ridges[j, c]
        width = n_design + set_all_columns(
            times, forms, changes, j, rows[n_design:], ridge[n_design:]
        )
        for t in range(n_steps):
            own[t] = weights[t, j]
            for band in range(n_bands):
                rows[width + band, t] = values[band, t, j]
        _solve(rows[: width + n_bands], own, ridge[:width], weighted, gram, solution)
        for band in range(n_bands):
            for c in range(n_design):
                out.design[band, c, j] = solution[band, c]
            first = n_design
            for k in range(room):
                change = change_at(changes, k, j)
                before = change.start - 1
                while before > 0 and own[before] == 0:
                    before -= 1
                for c in range(first):
                    out.level_before[k, band, j] += (
                        is_level[c] * solution[band, c] * rows[c, before]
                    )
                for part in range(width_of(forms, change)):
                    out.changes[k, part, band, j] = solution[band, first]
                    is_level[first] = not forms[change.form]["is_seasonal"]
                    first += 1
            for c in range(width if out.residuals.shape[1] else 0):
                subtract(rows[width + band], solution[band, c], rows[c])
            for t in range(out.residuals.shape[1]):
                out.residuals[band, t, j] = rows[width + band, t] if own[t] else np.nan


# Unless this is inlined, a cached kernel and a fresh one can round its sums differently.
@helper
def _solve(
    rows: np.ndarray,
    weights: np.ndarray,
    ridge: np.ndarray,
    weighted: np.ndarray,
    gram: np.ndarray,
    solution: np.ndarray,
) -> None:
    """Write the (band, column) `solution`. `rows` holds the columns, and then the bands."""
    width, k = len(rows), len(ridge)
    for a in range(k):
        row = rows[a]
        for i in range(len(weights)):
            weighted[i] = row[i] * weights[i]
        for b in range(a, width):
            gram[a, b] = dot(weighted, rows[b])
        whole = gram[a, a] + ridge[a]
        gram[a, a] = whole
        for c in range(a):
            subtract(gram[a, a:width], gram[c, a] / gram[c, c], gram[c, a:width])
        if not gram[a, a] > 1e-11 * whole:  # a column that the others span is left out
            gram[a, a] = np.inf
    for band in range(width - k):
        for a in range(k - 1, -1, -1):
            known = dot(gram[a, a + 1 : k], solution[band, a + 1 : k])
            solution[band, a] = (gram[a, k + band] - known) / gram[a, a]
