"""`method="robust"`, from the first read to the table of changes.

Changes inflate the fitted noise and the noise decides the changes. So the search starts from too
many, and then fits and prunes in turn.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._tuning import (
    DATE_EFFECT_SERIES,
    DATE_EFFECT_VARIANCE,
    DISTINCT,
    FIRST_LONGEST,
    MOST_ROUNDS,
    STEPS_A_REGRESSOR,
    TRIM,
)
from ..kernels.cleaning import Recipe
from ..kernels.maps import Model, Weighed
from ..kernels.overlap import own_share_at_edges
from ..kernels.raw import Raw
from ..kernels.sample import Survey
from ..kernels.weights import Weighting
from ..stats.contrast import Reductions
from ..stats.discoveries import discovery_levels
from ..stats.findings import Findings, tree_columns
from ..stats.pruning import is_among, strongest
from ..stats.robust.common import between_changes, date_medians
from ..stats.robust.fitting import Fit, NoiseFitter
from ..stats.robust.scan import Scan, crowded_dates, drifting_share, scan, sharp_dates
from ..stats.robust.search import Search
from ..stats.robust.switching import switches
from ..stats.settings import Settings
from ..stats.tree import Tree
from ..stats.triples import neighbours
from .blocks import Blocks
from .held import answer
from .one_thread import one_blas_thread


class _Found(NamedTuple):
    search: Search
    weighting: Weighting
    edges: np.ndarray
    tree: Tree
    scanned: Scan
    sharp: np.ndarray


class _Analysis:
    """Of the whole panel or, without `blocks`, of the sample alone. Edges count dates with data."""

    def __init__(
        self, blocks: Blocks | None, survey: Survey, recipe: Recipe, settings: Settings
    ) -> None:
        self._blocks, self._settings, self._width = blocks, settings, survey.used
        self.fitter = fitter = NoiseFitter(survey, recipe, settings)
        self._n_series = fitter.size if blocks is None else survey.used
        self.fixed = np.unique([0, *np.searchsorted(fitter.steps, settings.joins), fitter.n_dates])
        dates = np.flatnonzero(survey.observed)
        times = np.arange(len(dates), dtype=float) if recipe.clock is None else recipe.clock[dates]
        self._clock = np.concatenate([[0], np.cumsum(times)])
        self._panel = fitter.plain, self._weighed(fitter.plain, fitter.unit)

    def _weighed(self, weighting: Weighting, sample_weights: np.ndarray) -> Reductions:
        blocks, fitter = self._blocks, self.fitter
        if blocks is not None and self._n_series > fitter.size:
            return Reductions(blocks.asker(fitter.recipe, weighting), blocks.announce, True)
        ask = partial(answer, Weighed(fitter.block, fitter.series, sample_weights), weighting)
        if blocks is None:
            return Reductions(ask, lambda stage: None, False)
        return Reductions(blocks.journalled(ask, fitter.recipe, weighting), blocks.announce, False)

    def search_under(self, fit: Fit) -> Search:
        """What has been measured is remembered for as long as the weights stay the same."""
        if self._panel[0] != fit.weighting:
            self._panel = fit.weighting, self._weighed(fit.weighting, fit.weights)
        noise = replace(fit.noise, n_series=float(self._n_series * fit.noise.contrast.parts))
        return Search(self._panel[1], noise, self._settings, self.fixed, self._clock)

    def run(self) -> _Found:
        fitter, settings = self.fitter, self._settings
        scanned = scan(self._panel[1], fitter.n_dates, settings.contrast.parts)
        sharp = sharp_dates(scanned, settings.min_size)
        fit = fitter.fit(np.union1d(self.fixed, sharp), None, FIRST_LONGEST)
        first = self.search_under(fit)
        tree = first.tree()
        edges = first.candidates(tree, sharp)
        # Each change that is found lets longer probes into the fit, which may show more changes.
        longer = fitter.fit(np.union1d(edges, sharp), fit, FIRST_LONGEST**2)
        if not longer.agrees_with(fit, edges):
            second = self.search_under(longer)
            if longer.weighting == fit.weighting:
                second.positions = first.positions  # which barely depend on the noise's level
            edges = second.revised(edges, sharp)
        search, fit, edges = self._in_rounds(edges)
        if settings.n_changes is not None:
            edges = search.best(edges, sharp, settings.n_changes)
        return _Found(search, fit.weighting, edges, tree, scanned, sharp)

    def _in_rounds(self, edges: np.ndarray) -> tuple[Search, Fit, np.ndarray]:
        """Fit the noise and confirm the changes in turn, until the changes repeat."""
        fitter, tried = self.fitter, {edges.tobytes()}
        search = self.search_under(fit := fitter.fit(edges))
        while True:
            edges = search.settled(edges)
            if len(tried) == 1 and not self._settings.contrast.has_slopes:
                search.switches = switches(fitter, edges, self.fixed)
            edges = search.confirmed(edges)
            # Switches that are too weak to report must stay out of the noise.
            if len(search.switches) or edges.tobytes() in tried or len(tried) == MOST_ROUNDS:
                return search, fit, edges
            tried.add(edges.tobytes())
            if not (refit := fitter.fit(edges, fit)).agrees_with(fit, edges):
                search, fit = self.search_under(refit), refit
            elif fitter.size < self._width:  # a dozen passes would only shuffle the faintest
                return search, fit, edges

    def changes_to_fit(
        self, search: Search, edges: np.ndarray, least: float = 0.0
    ) -> tuple[int, ...]:
        """The steps of the strongest changes, which a design is fitted beside.

        Each has a mean squared CUSUM of `least` or more.
        """
        design = self._settings.design
        if design is None:
            return ()
        most = self.fitter.n_dates // (STEPS_A_REGRESSOR * (design.shape[1] + 1))
        triples = neighbours(edges)
        size = search.noise.standardise(triples, search.panel.norms(triples))[:, 0] ** 2
        large = edges[1:-1][size >= least * search.noise.n_series]
        edges = np.intersect1d(strongest(edges, lambda _: size, most, self.fixed), large)
        steps = self.fitter.steps[np.union1d(np.setdiff1d(edges, self.fixed), self.fixed[[0, -1]])]
        # Beside a step that it repeats, a regressor could not be fitted, and would pass for it.
        while len(steps) > 2 and (shares := own_share_at_edges(design, steps)).min() < DISTINCT:
            steps = np.delete(steps, shares.argmin() + 1)
        return tuple(steps[1:-1].tolist())

    def model(self, search: Search, weighting: Weighting, edges: np.ndarray) -> Model:
        """The design is fitted again, beside the changes that are reported."""
        edges = np.union1d(edges[[0, -1]], np.setdiff1d(edges, self.fixed))
        tail, alpha = search.noise.series_tail, self._settings.alpha
        levels = discovery_levels(search.panel, neighbours(edges), tail, alpha)
        fitted = self.changes_to_fit(search, np.union1d(edges, self.fixed))
        recipe = replace(self.fitter.recipe, changes=fitted)
        return Model(recipe, weighting, self.fitter.steps[edges], levels)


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
    analysis = _Analysis(None, one, replace(recipe, min_count=1), alone)
    column = between_changes(medians, analysis.fitter.steps[analysis.run().edges], recipe)
    if not np.var(column[np.isfinite(medians)]) > DATE_EFFECT_VARIANCE:
        return recipe
    column /= np.sqrt(np.mean(column**2))
    return replace(recipe, design=np.column_stack([recipe.design, column]), date_effects=1)


def _beside_changes(survey: Survey, recipe: Recipe, settings: Settings) -> Recipe:
    """With the sample's changes, so that the design neither absorbs a step nor echoes it."""
    settings = replace(settings, n_changes=None)
    tried: set[tuple[int, ...]] = set()
    while recipe.design is not None and recipe.changes not in tried and len(tried) < MOST_ROUNDS:
        tried.add(recipe.changes)
        analysis = _Analysis(None, survey, recipe, settings)
        found = analysis.run()
        changes = analysis.changes_to_fit(found.search, found.edges, TRIM**2)
        recipe = replace(recipe, changes=changes)
    return recipe


@one_blas_thread()
def run_robust(blocks: Blocks, survey: Survey, recipe: Recipe, settings: Settings) -> Findings:
    blocks.announce("fitting the noise")
    recipe = with_date_effects(survey, recipe, settings)
    analysis = _Analysis(blocks, survey, _beside_changes(survey, recipe, settings), settings)
    found = analysis.run()
    search, fixed = found.search, analysis.fixed
    edges = strongest(found.edges, search.scores, settings.max_changes, fixed)

    triples, dates = neighbours(edges), np.flatnonzero(survey.observed)
    statistics = search.noise.standardise(triples, search.panel.norms(triples))
    located, positions = search.locate(edges), edges[1:-1]
    changes = {
        "position": dates[positions],
        "before": dates[positions - 1],
        "after": dates[positions],
        # A change among empty dates could lie at any of them.
        "position_low": dates[np.minimum(located.low, positions) - 1] + 1,
        "position_high": dates[np.maximum(located.high, positions)],
        "l2": statistics[:, 0],
        "linf": statistics[:, 1],
        "kind": (search.strengths(edges) >= search.critical) @ np.array([1, 2]),
        "strength": np.maximum(search.evidence(edges), 0.0),
    }
    return Findings(
        {name: column[~is_among(positions, fixed)] for name, column in changes.items()},
        analysis.model(search, found.weighting, edges),
        survey.observed,
        survey.used,
        survey.infinities,
        tree_columns(analysis.fitter.steps[found.tree.triples], found.tree.statistics),
        _diagnostics(analysis.fitter, found) | _best_candidate(found, dates),
    )


@one_blas_thread()
def model_robust(
    blocks: Blocks, survey: Survey, recipe: Recipe, positions: np.ndarray, settings: Settings
) -> Model:
    """The series' part in changes that were found in their principal components."""
    if recipe.design is not None:
        recipe = replace(recipe, changes=tuple(positions.tolist()))
    analysis = _Analysis(blocks, survey, recipe, settings)
    edges = np.union1d(analysis.fixed, np.searchsorted(analysis.fitter.steps, positions))
    fit = analysis.fitter.fit(edges)
    return analysis.model(analysis.search_under(fit), fit.weighting, edges)


def _best_candidate(found: _Found, dates: np.ndarray) -> dict[str, Any]:
    """Where nothing is significant, the change that `n_changes=1` would give."""
    search = found.search
    if (
        len(found.edges) > len(search.fixed)
        or search.settings.brief
        or search.settings.n_changes == 0
    ):
        return {}
    edges = search.best(found.edges, found.sharp, 1)
    if not len(inner := np.flatnonzero(~is_among(edges[1:-1], search.fixed))):
        return {}
    return {
        "candidate_position": int(dates[edges[1 + inner[0]]]),
        "candidate_strength": max(float(search.evidence(edges)[inner[0]]), 0.0),
    }


def _diagnostics(fitter: NoiseFitter, found: _Found) -> dict[str, Any]:
    search, n = found.search, fitter.n_dates
    noise, settings, side = search.noise, search.settings, max(n // 8, 1)
    middle = np.array([[n // 2 - side, n // 2, n // 2 + side], [n // 2 - 1, n // 2, n // 2 + 1]])
    variance = noise.null(middle)[:, 0]
    thresholds = (
        () if settings.brief else settings.thresholds or search.equivalent_thresholds(middle[0])
    )
    return {
        "thresholds": list(thresholds),
        "noise_lag1_autocorrelation": noise.lag_one,
        "noise_long_run_ratio": float(variance[0] / variance[1]),
        "noise_effective_series": noise.effective_series / noise.contrast.parts,
        "noise_excess_kurtosis": float(noise.curves.kurtosis[0]),
        "noise_noisy_dates": fitter.noisy_dates,
        "noise_sampled_series": fitter.size,
        "noise_drifting_share": drifting_share(fitter, found.edges),
        "crowded_dates": crowded_dates(found.scanned, search),
    }
