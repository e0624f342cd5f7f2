"""The default method's search for shared changes, over blocks or over the sample alone.

Changes inflate the fitted noise and the noise decides the changes. So the search starts from too
many, and then fits and prunes in turn.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._tuning import CLEAR, DISTINCT, FIRST_LONGEST, MOST_ROUNDS, SIGNIFICANT, STEPS_A_REGRESSOR
from ..kernels.cleaning import Recipe
from ..kernels.maps import Model, Weighed
from ..kernels.overlap import own_share_at_edges
from ..kernels.sample import Survey
from ..kernels.weights import Weighting
from ..model.fitting import Fit, NoiseFitter
from ..shared.changes import START, clear_of, cuts_of, jumps_at, stops
from ..shared.confirmation import Answer, Confirmed, confirm
from ..shared.scan import Scan, scan, sharp_dates
from ..shared.search import Search, Timeline
from ..stats.contrast import Reductions
from ..stats.discoveries import discovery_levels
from ..stats.pruning import strongest
from ..stats.settings import Settings
from ..stats.tree import Tree
from ..stats.triples import neighbours
from .blocks import Blocks
from .held import answer


class Found(NamedTuple):
    search: Search
    weighting: Weighting
    answer: Answer  # with the changes that are likelier than not
    tree: Tree
    scanned: Scan
    proposals: np.ndarray  # the edges that were ever candidates

    @property
    def significant(self) -> Answer:
        return self.answer.take(self.answer.strength >= self.search.critical)


class Analysis:
    """Of the whole panel or, without `blocks`, of the sample alone. Edges count dates with data."""

    def __init__(
        self, blocks: Blocks | None, survey: Survey, recipe: Recipe, settings: Settings
    ) -> None:
        self._blocks = blocks
        self._settings = settings
        self.fitter = fitter = NoiseFitter(survey, recipe, settings)
        self._is_sampled = fitter.size < survey.used
        self._n_series = fitter.size if blocks is None else survey.used
        self.fixed = np.unique([0, *np.searchsorted(fitter.steps, settings.joins), fitter.n_dates])
        dates = np.flatnonzero(survey.observed)
        times = np.arange(len(dates), dtype=float) if recipe.clock is None else recipe.clock[dates]
        design = np.empty((len(dates), 0)) if recipe.design is None else recipe.design[dates]
        self._timeline = Timeline(self.fixed, np.append(0, np.cumsum(times)), design)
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
        return Search(self._panel[1], noise, self._settings, self._timeline)

    def run(self) -> Found:
        fitter, min_size = self.fitter, self._settings.min_size
        scanned = scan(self._panel[1], fitter.n_dates, self._settings.contrast.parts)
        sharp = sharp_dates(scanned, min_size)
        fit = fitter.fit(np.union1d(self.fixed, sharp), None, FIRST_LONGEST)
        search = self.search_under(fit)
        tree = search.tree()
        edges = search.candidates(tree, sharp)
        proposals = np.union1d(edges, sharp)
        # The shortest probes can take the flanks of gradual changes for slow noise.
        longer = fitter.fit(proposals, fit, FIRST_LONGEST**2)
        if not longer.agrees_with(fit, edges):
            edges = _joined(self.search_under(longer).plausible(proposals), edges, min_size)
        return Found(*self._in_rounds(search, edges), tree, scanned, proposals)

    def _in_rounds(self, search: Search, edges: np.ndarray) -> tuple[Search, Weighting, Answer]:
        """Fit the noise between the changes and confirm them, until they repeat."""
        cuts = edges
        fit = self.fitter.fit(cuts)
        search, last, seen = self._search_after(search, fit), None, set()
        for remaining in reversed(range(MOST_ROUNDS)):
            seen.add(cuts.tobytes())
            found, tried, has_rhythm = self._confirmed(search, search.with_splits(edges), last)
            edges, cuts = found.edges(self.fixed), np.union1d(self.fixed, cuts_of(found.changes))
            # A candidate may have failed for its false neighbours, which are now gone.
            failed = tried[clear_of(jumps_at(tried), found.changes, self._settings.min_size)]
            again = search.pruned(np.union1d(edges, failed), search.critical)
            # Among clear changes, one that is left in the noise would hide all the others.
            if np.count_nonzero(found.view_strength >= search.critical + CLEAR) > 1:
                cuts = np.union1d(cuts, np.intersect1d(search.known_dates(again), failed))
            if last is None:
                is_final = cuts.tobytes() in seen and np.array_equal(again, tried)
            else:
                now, before = (a.changes[a.strength >= search.critical] for a in (found, last))
                is_final = cuts.tobytes() in seen or (len(now) > 0 and np.array_equal(now, before))
            # Between the beats of a rhythm, too little is left to fit the noise again.
            if has_rhythm or not remaining:
                break
            # Not sooner: until a gradual change has its form, its flanks tilt as slow noise does.
            tilt = self.fitter.tilt(cuts, fit)
            if is_final and (last is not None or tilt is None):
                break
            edges, last = np.union1d(edges, again), found
            refit = self.fitter.fit(cuts, fit, tilt=tilt)
            if refit.noise.slow_series > SIGNIFICANT * max(fit.noise.slow_series, 1):
                last = found._replace(view_strength=np.zeros(len(found.changes)))  # look again
            if not refit.agrees_with(fit, edges):
                search, fit = self._search_after(search, refit), refit
            elif self._is_sampled and (len(seen) > 1 or _is_clear(found, search.critical)):
                break  # a dozen passes would only shuffle the faintest
        return search, fit.weighting, found

    def _search_after(self, last: Search, fit: Fit) -> Search:
        search = self.search_under(fit)
        search.pinned = last.pinned
        if search.panel is last.panel:  # positions barely depend on the noise's level
            search.positions = last.positions
        return search

    def _confirmed(self, search: Search, edges: np.ndarray, last: Answer | None) -> Confirmed:
        if self._settings.thresholds is None:
            return confirm(search, edges, last, self._blocks is None and self._is_sampled)
        edges = search.pruned(search.relocated(edges), search.critical)
        changes = search.changes_at(edges)
        return Confirmed(Answer(changes, *np.full((2, len(changes)), np.inf)), edges, False)

    def changes_to_fit(
        self, search: Search, edges: np.ndarray, only_large: bool = False
    ) -> tuple[int, ...]:
        """The steps at which the strongest changes move the mean, to fit a design beside."""
        design = self._settings.design
        if design is None:
            return ()
        most = self.fitter.n_dates // (STEPS_A_REGRESSOR * (design.shape[1] + 1))
        large = edges[1:-1][search.are_large(edges)] if only_large else edges
        edges = np.intersect1d(strongest(edges, search.sizes, most, self.fixed), large)
        steps = self.fitter.steps[np.union1d(np.setdiff1d(edges, self.fixed), self.fixed[[0, -1]])]
        # Beside a step that it repeats, a regressor could not be fitted, and would pass for it.
        while len(steps) > 2 and (shares := own_share_at_edges(design, steps)).min() < DISTINCT:
            steps = np.delete(steps, shares.argmin() + 1)
        changes = search.changes_at(self.fitter.steps.searchsorted(steps))
        return tuple(self.fitter.steps[cuts_of(changes)].tolist())

    def model(self, search: Search, weighting: Weighting, edges: np.ndarray) -> Model:
        """The design is fitted again, beside the changes that are reported."""
        edges = np.union1d(edges[[0, -1]], np.setdiff1d(edges, self.fixed))
        tail, alpha = search.noise.series_tail, self._settings.alpha
        levels = discovery_levels(search.panel, neighbours(edges), tail, alpha)
        fitted = self.changes_to_fit(search, np.union1d(edges, self.fixed))
        recipe = replace(self.fitter.recipe, changes=fitted)
        changes, steps = search.changes_at(edges), self.fitter.steps
        starts = steps[np.concatenate([[0], changes[:, START], edges[-1:]])]
        return Model(recipe, weighting, starts, levels, steps[stops(changes)] - starts[1:-1] + 1)


def _is_clear(found: Answer, critical: float) -> bool:
    """Many faint changes may be slow noise, which the short probes between them cannot show."""
    return bool(np.mean([1, *(found.view_strength >= critical + CLEAR)]) >= 0.5)


def _joined(edges: np.ndarray, others: np.ndarray, min_size: int) -> np.ndarray:
    """With those of the `others` for which there is room."""
    return np.union1d(edges, others[clear_of(jumps_at(others), jumps_at(edges), min_size)])
