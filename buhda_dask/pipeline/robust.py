"""`method="robust"`, from the first read to the table of changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._tuning import DATE_EFFECT_SERIES, DATE_EFFECT_VARIANCE, MOST_ROUNDS
from ..kernels.cleaning import Recipe
from ..kernels.maps import Model
from ..kernels.raw import Raw
from ..kernels.sample import Survey
from ..model.date_effects import between_changes, date_medians
from ..model.fitting import NoiseFitter
from ..shared.changes import DURATION, START, cuts_of, jumps_at, middles, stops
from ..shared.reporting import reported, table_of
from ..shared.scan import crowded_dates, drifting_share
from ..stats.findings import Findings, tree_columns
from ..stats.settings import Settings
from .analysis import Analysis, Found
from .blocks import Blocks
from .one_thread import one_blas_thread


def with_date_effects(survey: Survey, recipe: Recipe, settings: Settings) -> Recipe:
    """Add to a design what the dates do to most series, but for any changes in that."""
    if recipe.design is None or survey.sample.values.shape[1] < DATE_EFFECT_SERIES:
        return recipe
    medians = date_medians(survey.sample, recipe)
    if not np.nanvar(medians) > DATE_EFFECT_VARIANCE:
        return recipe
    alone = replace(settings, known_scale=False, thresholds=None, n_changes=None)
    observed = np.isfinite(medians).astype(np.int64)
    one = survey._replace(used=1, observed=observed, sample=Raw(medians[:, None]))
    analysis = Analysis(None, one, replace(recipe, min_count=1), alone)
    found = analysis.run()
    cuts = np.union1d(analysis.fixed, cuts_of(found.significant.changes))
    column = between_changes(medians, analysis.fitter.steps[cuts], recipe)
    if not np.var(column[np.isfinite(medians)]) > DATE_EFFECT_VARIANCE:
        return recipe
    column /= np.sqrt(np.mean(column**2))
    return replace(recipe, design=np.column_stack([recipe.design, column]), date_effects=1)


def searched(
    blocks: Blocks, survey: Survey, recipe: Recipe, settings: Settings
) -> tuple[Analysis, Found]:
    """A design is fitted beside the sample's changes, or it would absorb and echo them."""
    tried: dict[tuple[int, ...], tuple[Analysis, Found]] = {}
    while recipe.design is not None and recipe.changes not in tried and len(tried) < MOST_ROUNDS:
        analysis = Analysis(None, survey, recipe, settings)
        found = analysis.run()
        edges = found.significant.edges(analysis.fixed)
        changes = analysis.changes_to_fit(found.search, edges, only_large=True)
        tried[recipe.changes] = analysis, found
        # Where the fits go in a circle, one that has kept a change is the better.
        if changes not in tried or not len(found.significant.changes):
            recipe = replace(recipe, changes=changes)
    if recipe.changes in tried and tried[recipe.changes][0].fitter.size == survey.used:
        return tried[recipe.changes]
    analysis = Analysis(blocks, survey, recipe, settings)
    return analysis, analysis.run()


@one_blas_thread()
def run_robust(blocks: Blocks, survey: Survey, recipe: Recipe, settings: Settings) -> Findings:
    blocks.announce("fitting the noise")
    recipe = with_date_effects(survey, recipe, settings)
    analysis, found = searched(blocks, survey, recipe, settings)
    search, dates = found.search, np.flatnonzero(survey.observed)
    answer = reported(search, found.significant, found.proposals, settings.n_changes)
    edges = answer.edges(analysis.fixed)
    diagnostics = diagnostics_of(analysis.fitter, found)
    is_empty = not len(answer.changes) and settings.n_changes is None and settings.max_changes != 0
    if is_empty and not settings.brief:
        nearest = reported(search, answer, found.proposals, 1)
        if len(nearest.changes):
            diagnostics["candidate_position"] = int(dates[nearest.changes[0, START]])
            diagnostics["candidate_strength"] = max(float(nearest.strength[0]), 0.0)
    return Findings(
        table_of(search, answer, dates),
        analysis.model(search, found.weighting, edges),
        survey.observed,
        survey.used,
        survey.infinities,
        tree_columns(analysis.fitter.steps[found.tree.triples], found.tree.statistics),
        diagnostics,
    )


@one_blas_thread()
def model_robust(
    blocks: Blocks, survey: Survey, recipe: Recipe, table: dict[str, np.ndarray], settings: Settings
) -> Model:
    """The series' part in the changes of a `table` that was found in their principal components."""
    changes = jumps_at(table["position"])
    changes[:, DURATION] = table["duration"]
    if recipe.design is not None:
        recipe = replace(recipe, changes=tuple(cuts_of(changes).tolist()))
    analysis = Analysis(blocks, survey, recipe, settings)
    first, last = analysis.fitter.steps.searchsorted([changes[:, START], stops(changes)])
    changes[:, START], changes[:, DURATION] = first, last - first + 1
    fit = analysis.fitter.fit(np.union1d(analysis.fixed, cuts_of(changes)))
    search = analysis.search_under(fit)
    search.pinned = changes
    return analysis.model(search, fit.weighting, np.union1d(analysis.fixed, middles(changes)))


def diagnostics_of(fitter: NoiseFitter, found: Found) -> dict[str, Any]:
    search, n = found.search, fitter.n_dates
    noise, settings, side = search.noise, search.settings, max(n // 8, 1)
    middle = n // 2 + np.array([-side, 0, side])
    thresholds = (
        () if settings.brief else settings.thresholds or search.equivalent_thresholds(middle)
    )
    return {
        "thresholds": list(thresholds),
        "noise_lag1_autocorrelation": noise.lag_one,
        "noise_long_run_ratio": noise.long_run_ratio,
        "noise_effective_series": noise.effective_series / noise.contrast.parts,
        "noise_excess_kurtosis": float(noise.curves.kurtosis[0]),
        "noise_noisy_dates": fitter.noisy_dates,
        "noise_sampled_series": fitter.size,
        "noise_drifting_share": drifting_share(
            fitter, np.union1d(search.fixed, cuts_of(found.answer.changes))
        ),
        "crowded_dates": crowded_dates(found.scanned, search),
    }
