"""`segment`: the panel's epochs, from its summary."""

from typing import Any

import numpy as np

from ..engine.blocks import Blocks
from ..epochs.choosing import effective_series, lines_fit_better, price_of
from ..epochs.gains import Standardised
from ..epochs.search import epochs_of
from ..inputs.periods import periods_of
from ..inputs.request import LONGEST_LINEAR, Request
from ..shared.reporting import at_dates, table_of
from ..stats.findings import Findings
from ..stats.pruning import is_among
from ..stats.settings import FEWEST_STEPS, Settings
from ..summary.block import weighted_columns
from ..summary.recipe import Recipe
from ..summary.summary import Summary
from ..summary.survey import Survey
from .one_thread import one_blas_thread
from .shared import analysed, findings_of

_FEWEST_CYCLES = 10  # of a season that is not the calendar's: fewer may be the epochs themselves


@one_blas_thread()
def as_the_sample_shows(request: Request, survey: Survey) -> Request:
    """With each "auto" of the options decided."""
    options, settings = request.options, request.settings
    sample = survey.sample._replace(values=survey.sample.values[:: settings.n_bands])
    if options.finds_season:
        periods = periods_of(request.panel, sample.values) if survey.used else ()
        if options.task == "segment":
            periods = _without_blocks(request, periods)
        request = request.with_choice(season=periods)
    if options.segments != "auto":
        return request
    dates, settings = np.flatnonzero(survey.observed), request.settings
    may_slope = settings.min_size > 1 and len(request.panel.labels) <= LONGEST_LINEAR
    if may_slope and len(dates) >= 2 * FEWEST_STEPS:
        columns = weighted_columns(sample, Recipe.of(settings, survey.used))[dates]
        fixed = np.unique([0, *dates.searchsorted(settings.joins), len(dates)])
        if lines_fit_better(columns, settings.clock[dates], fixed, settings.min_size, survey.used):
            return request.with_choice(segments="linear")
    return request.with_choice(segments="constant")


def _without_blocks(request: Request, periods: tuple[Any, ...]) -> tuple[Any, ...]:
    """A task's blocks repeat as a season does, but they are what a scan is cut into."""
    if {"nifti_affine", "cifti_header", "gifti"} & request.panel.array.attrs.keys():
        return ()
    longest = len(request.panel.labels) / _FEWEST_CYCLES
    if any(not isinstance(period, str) and period > longest for period in periods):
        return tuple(period for period in periods if isinstance(period, str))
    return periods


@one_blas_thread()
def run_segment(blocks: Blocks, summary: Summary, recipe: Recipe, settings: Settings) -> Findings:
    panel, tree, found = analysed(blocks, summary, recipe, settings)
    blocks.announce("segmenting")
    steps = panel.pooled.steps if summary.products.gram.size else panel.steps
    clock = settings.clock[steps] if settings.has_slopes else None
    if summary.products.gram.size:
        series = Standardised.of_gram(summary, panel.pooled, clock)
        effective = min(found.freedom, panel.n_series)
    else:
        series = Standardised.of_columns(summary.products.columns[steps], clock)
        effective = effective_series(series.values, panel.n_series)
    fixed = np.unique([0, *steps.searchsorted(settings.joins), len(steps)])
    strongest = sorted(found.changes, key=lambda change: -np.float32(change.strength))
    significant = steps.searchsorted(panel.steps[[change.middle for change in strongest]])
    significant = significant.clip(1, len(steps) - 1)
    if settings.design is not None:
        series = series.beside(settings.design[steps], np.union1d(fixed, significant))
    price = price_of(series, panel.n_series, effective)
    edges, explained, path = epochs_of(series, price, fixed, significant, settings)
    is_change = ~is_among(edges[1:-1], fixed)
    changes = at_dates(panel, found, panel.steps.searchsorted(steps[edges[1:-1][is_change]]))
    table = table_of(panel, found, changes)
    table["explained"] = explained[is_change]
    table["significant"] = table["strength"] >= -np.log10(settings.alpha) - 1e-9
    positions = np.full((len(path.edges), len(path.edges) - 1), -1)
    for count, own in enumerate(path.edges):
        positions[count, :count] = steps[own[~is_among(own, fixed)]]
    findings = findings_of(panel, tree, found, table)
    findings.path = {"explained": path.explained, "position": positions}
    return findings
