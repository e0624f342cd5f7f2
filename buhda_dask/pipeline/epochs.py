"""`segment`: the panel's epochs, from the blocks that `detect`'s search has prepared."""

from typing import Any

import numpy as np

from ..epochs.choosing import INSPECTED_SERIES, lines_fit_better
from ..epochs.gains import GAINS, sampled, shares_of
from ..epochs.search import epochs_of
from ..inputs.elapsed import clock_of
from ..inputs.periods import periods_of
from ..inputs.request import LONGEST_LINEAR, Request
from ..kernels.cleaning import Recipe
from ..kernels.sample import Survey
from ..shared.changes import middles
from ..shared.reporting import at_edges, table_of
from ..stats.findings import Findings, tree_columns
from ..stats.pruning import is_among
from ..stats.settings import FEWEST_STEPS, Settings
from .blocks import Blocks
from .one_thread import one_blas_thread
from .robust import diagnostics_of, searched, with_date_effects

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
        some = sample.take(
            np.arange(min(survey.used, INSPECTED_SERIES // 2, sample.values.shape[1]))
        )
        levels = sampled(some, settings.recipe(len(survey.observed)), dates)
        fixed = np.unique([0, *dates.searchsorted(settings.joins), len(dates)])
        clock = clock_of(request.panel)[dates]
        if lines_fit_better(levels, clock, fixed, settings.min_size, survey.used):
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
def run_segment(blocks: Blocks, survey: Survey, recipe: Recipe, settings: Settings) -> Findings:
    blocks.announce("fitting the noise")
    analysis, found = searched(
        blocks, survey, with_date_effects(survey, recipe, settings), settings
    )
    search, known, dates = found.search, found.significant, np.flatnonzero(survey.observed)
    blocks.announce("segmenting")
    is_wide, raw = analysis.fitter.size < survey.used, survey.sample
    if is_wide and settings.n_changes is None:
        raw = raw.take(np.arange(min(INSPECTED_SERIES, raw.values.shape[1])))
    sample = sampled(raw, analysis.fitter.recipe, dates)

    def of_panel(triples: np.ndarray) -> np.ndarray:
        return shares_of(search.panel.ask(GAINS, triples))

    panel = of_panel if is_wide else None
    significant = middles(known.changes)[np.argsort(-known.strength.astype("f4"), kind="stable")]
    edges, explained, path = epochs_of(
        panel, sample, survey.used, analysis.fixed, significant, settings
    )
    answer = at_edges(search, known, edges)
    table = table_of(search, answer, dates) | {
        "explained": explained[~is_among(edges[1:-1], analysis.fixed)],
        "significant": answer.strength >= search.critical,
    }
    positions = np.full((len(path.edges), len(path.edges) - 1), -1)
    for count, own in enumerate(path.edges):
        positions[count, :count] = dates[own[~is_among(own, analysis.fixed)]]
    return Findings(
        table,
        analysis.model(search, found.weighting, edges),
        survey.observed,
        survey.used,
        survey.infinities,
        tree_columns(analysis.fitter.steps[found.tree.triples], found.tree.statistics),
        diagnostics_of(analysis.fitter, found),
        {"explained": path.explained, "position": positions},
    )
