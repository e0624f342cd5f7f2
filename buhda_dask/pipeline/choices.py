"""What a survey's few series decide: the options that are "auto", and which advice to give."""

from dataclasses import replace

import numpy as np

from ..derived import DERIVED, MEAN
from ..epochs.gains import Standardised
from ..epochs.search import Mixture, lines_fit_better, plainly_changes
from ..inputs.periods import calendar_periods, periods_of
from ..inputs.request import LONGEST_LINEAR, Request
from ..kernels.raw import Raw
from ..stats.settings import FEWEST_STEPS, Settings
from ..summary.block import weighted_columns
from ..summary.recipe import Recipe
from ..summary.survey import Survey
from .one_thread import one_blas_thread

_PAIRED = 12  # series, whose products are inspected
_FEWEST_INSPECTED = 40  # dates


def with_year(request: Request, as_asked: Request) -> Settings:
    """Return the request's settings, with the year in their design if `season="auto"` may find it.

    Only a read can fit a season to series with gaps, so `segment`'s one read fits it in any case.
    """
    periods = request.options.periods
    if as_asked.options.finds_season and "year" in calendar_periods(request.panel):
        periods = tuple(dict.fromkeys((*periods, "year")))
        return replace(request.settings, design=request.with_choice(season=periods).settings.design)
    return request.settings


def _dates_and_joins(columns: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    dates = np.flatnonzero(np.isfinite(columns).any(axis=1))
    return dates, np.unique([0, *dates.searchsorted(settings.joins), len(dates)])


@one_blas_thread()
def as_the_sample_shows(request: Request, survey: Survey) -> Request:
    """Return the request with each "auto" of its options decided."""
    options, settings = request.options, request.settings
    sample = survey.sample._replace(values=survey.sample.values[:: settings.n_bands])
    if options.finds_season:
        # Blocks of a task repeat as a season does, and they are what `segment` is to find.
        in_steps = options.task != "segment"
        periods = periods_of(request.panel, sample.values, in_steps) if survey.used else ()
        request = request.with_choice(season=periods)
    if options.segments != "auto":
        return request
    settings = request.settings
    if settings.min_size > 1 and len(settings.clock) <= LONGEST_LINEAR and settings.of == ("mean",):
        columns = weighted_columns(sample, Recipe.of_panel(settings, survey.used))
        dates, fixed = _dates_and_joins(columns, settings)
        if len(dates) >= 2 * FEWEST_STEPS:
            levels, lines = (
                Mixture([(MEAN, Standardised.of_columns(columns[dates], clock))], survey.used)
                for clock in (None, settings.clock[dates])
            )
            if lines_fit_better(levels, lines, fixed, settings.min_size, survey.used):
                return request.with_choice(segments="linear")
    return request.with_choice(segments="constant")


@one_blas_thread()
def what_else_changes(survey: Survey, settings: Settings) -> str | None:
    """Return the first value of `of` that was not asked for, and plainly changes in the sample."""
    recipe = Recipe.of_panel(replace(settings, finds_epochs=True), survey.used)
    for of in DERIVED.values():
        if of is MEAN or of.name in settings.of:
            continue
        columns = of.of_series(survey.sample, recipe.timeline, settings.min_count)
        if of.is_of_pairs:
            first, second = np.triu_indices(min(columns.shape[1], _PAIRED), 1)
            columns = columns[:, first] * columns[:, second]
        dates, fixed = _dates_and_joins(columns, settings)
        if len(dates) >= _FEWEST_INSPECTED:
            columns = weighted_columns(Raw(columns), recipe)[dates]
            series = Standardised.of_columns(columns, None)
            if columns.size and plainly_changes(
                Mixture([(of, series)], 1), fixed, _FEWEST_INSPECTED // 2
            ):
                return of.name
    return None
