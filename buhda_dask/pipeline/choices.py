"""What a survey's few series decide: the options that are "auto", and which advice to give."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..derived import DERIVED, MEAN, Derived, variance
from ..epochs.gains import Standardised
from ..epochs.search import Mixture, lines_fit_better, plainly_changes
from ..inputs.periods import calendar_periods, periods_of
from ..inputs.request import LONGEST_LINEAR, Request
from ..kernels.raw import Raw
from ..stats.settings import FEWEST_STEPS, Settings
from ..summary.block import weighted_columns
from ..summary.products import binned
from ..summary.recipe import Recipe
from ..summary.summary import Summary
from ..summary.survey import Survey
from .one_thread import one_blas_thread

_PAIRED = 12  # series, whose products are inspected
_FEWEST_INSPECTED = 40  # dates


def with_calendar(request: Request, as_asked: Request) -> Settings:
    """Return the request's settings, with every period that `season="auto"` could find.

    Only a read can fit a season to series with gaps, so `segment`'s one read fits them in any case.
    """
    if not as_asked.options.finds_season:
        return request.settings
    widest = request.with_choice(season=tuple(calendar_periods(request.panel)))
    return replace(request.settings, design=widest.settings.design)


def _dates_and_joins(columns: np.ndarray, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    dates = np.flatnonzero(np.isfinite(columns).any(axis=1))
    return dates, np.unique([0, *dates.searchsorted(settings.joins), len(dates)])


@one_blas_thread()
def as_the_sample_shows(request: Request, survey: Survey) -> Request:
    """Return the request with each "auto" of its options decided."""
    options = request.options
    settings = request.settings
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


def _step_energies(summary: Summary, bins: np.ndarray) -> np.ndarray:
    """Return the root mean square difference of all series at each step, as one column."""
    gram = summary.products.gram
    counts = binned(summary.survey.observed, bins)
    squares = np.diag(gram)[1:] + np.diag(gram)[:-1] - 2 * np.diag(gram, -1)
    pairs = np.where(counts[1:] * counts[:-1] > 0, counts[1:] + counts[:-1], np.nan)
    column = np.full((len(summary.total), 1), np.nan)
    column[bins[1:], 0] = np.sqrt(squares.clip(0) / pairs)
    return column


def _derived_samples(
    summary: Summary, recipe: Recipe, settings: Settings
) -> Iterator[tuple[Derived, np.ndarray]]:
    """Yield (step, series) columns of each derived panel that was not asked for."""
    for of in (of for of in DERIVED.values() if of is not MEAN and of.name not in settings.of):
        if of is variance.DERIVED and summary.products.gram.size:
            yield of, _step_energies(summary, recipe.bins)
        columns = of.of_series(summary.survey.sample, recipe.timeline, settings.min_count)
        if of.is_of_pairs:
            first, second = np.triu_indices(min(columns.shape[1], _PAIRED), 1)
            columns = columns[:, first] * columns[:, second]
        yield of, columns


@one_blas_thread()
def what_else_changes(summary: Summary, settings: Settings) -> str | None:
    """Return the first value of `of` that was not asked for, and that plainly changes."""
    recipe = Recipe.of_panel(replace(settings, finds_epochs=True), summary.survey.used)
    for of, columns in _derived_samples(summary, recipe, settings):
        columns = weighted_columns(Raw(columns), recipe)
        dates, fixed = _dates_and_joins(columns, settings)
        if len(dates) >= _FEWEST_INSPECTED:
            mixture = Mixture([(of, Standardised.of_columns(columns[dates], None))], 1)
            if plainly_changes(mixture, fixed, _FEWEST_INSPECTED // 2):
                return of.name
    return None
