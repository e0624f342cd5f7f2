"""The pilot: the robust method on the sample alone, to learn the noise between its changes.

Changes inflate the fitted noise and the noise decides the changes, so the two are found in turn.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..blocks.cleaning import Recipe
from ..blocks.sample import Survey, prepare_sample
from ..blocks.sums import weigh_dates
from ..blocks.weights import Weighting, fit_weighting, weights
from ..engine.held import Question
from ..engine.pool import OneBlock, Pool
from ..method.dates import date_levels, date_precision, dates_of
from ..method.fitting import NoiseFitter
from ..method.leverage import Leverage
from ..method.noise import Noise
from ..method.panel import neighbours
from ..method.probes import Probes, Sample
from ..method.pruning import strongest
from ..method.robust import Rules, Search, grow_tree
from ..method.tree import Tree
from .one_thread import one_blas_thread
from .rounds import Rounds

_MOST_TURNS = 8
_BELIEVED = 0.5  # the strength at which a candidate's probes are set aside; more for few series
_ON_TRIAL = 3  # weaker candidates set aside too, so that none is judged by noise that it inflated


class Fit(NamedTuple):
    """A way to prepare the series, and their noise when so prepared."""

    recipe: Recipe
    weighting: Weighting
    noise: Noise


class Pilot:
    """Edges here count only the dates that hold data; `steps` maps them to the input's."""

    def __init__(
        self, pool: Pool | OneBlock, survey: Survey, recipe: Recipe, known_scale: bool
    ) -> None:
        self._pool, self._survey, self._known_scale = pool, survey, known_scale
        self._dates = np.flatnonzero(survey.observed)
        self.steps = np.concatenate([[0], self._dates[1:], [len(survey.observed)]])
        self._share = survey.observed[self._dates] / survey.used
        self.size = survey.sample.values.shape[1]
        self.is_whole = self.size == survey.used
        self.recipe = recipe
        self._prepare()

    @one_blas_thread()
    def _prepare(self) -> None:
        prepared, scatter = prepare_sample(self._survey.sample, self.recipe)
        self.weighting = weighting = fit_weighting(prepared.series)
        weight = weights(prepared.series, weighting, prepared.sums.dtype)

        def ask(question: Question, *args: Any) -> np.ndarray:
            return question(prepared.sums, prepared.counts, weight, *args)

        here = Rounds(ask, _unheard, self.steps)
        error = 0.0 if self._known_scale else weighting.error
        sample = Sample(
            here.cusums,
            lambda triples: here.norms(triples)[:, 2].copy(),
            len(self._dates),
            self.size,
            error,
            self._known_scale,
        )
        finest = Probes(sample, 1)
        pairs, _ = finest.correlation(*finest.clear_of(np.empty(0, np.int64)))
        level = date_levels(scatter[:, self._dates], prepared.observed[self._dates], pairs)
        self.noisy_dates = int(np.count_nonzero(level > 2))
        precision, self._weight = date_precision(level, self._share), np.ones(len(level))
        if precision is not None:
            self._weight = precision / precision.mean()
            at_steps = np.zeros(len(prepared.observed), np.int64)
            at_steps[self._dates] = precision
            prepared, precision = weigh_dates(prepared, at_steps), at_steps
            finest = Probes(sample, 1)
        if precision is not None or self.recipe.precision is not None:
            self.recipe = replace(self.recipe, precision=precision)
        self._fitter = NoiseFitter(sample, finest, dates_of(self._share, level, self._weight))
        self.panel = here
        if self.is_whole:
            journalled = self._pool.journalled(ask, self.recipe, weighting)
            self.panel = Rounds(journalled, self._pool.announce, self.steps)

    def noise(self, changes: np.ndarray | None) -> Noise:
        """The sample's noise between `changes`. Any design is first fitted again beside them."""
        design = self.recipe.design
        if design is None:
            return self._fitter.fit(changes, None)
        known = np.empty(0, np.int64) if changes is None else changes
        placed = tuple(self.steps[known].tolist())
        if placed != self.recipe.changes:
            self.recipe = replace(self.recipe, changes=placed)
            self._prepare()
        leverage = Leverage(design[self._dates], self._share * self._weight, known)
        return self._fitter.fit(changes, leverage)

    def for_whole(self, noise: Noise) -> Fit:
        return Fit(self.recipe, self.weighting, replace(noise, n_series=float(self._survey.used)))

    @one_blas_thread()
    def run(self, rules: Rules) -> tuple[Noise, Tree, np.ndarray]:
        """The noise, the sample's tree, and the edges of its candidate changes."""
        noise = self.noise(None)
        tree = grow_tree(self.panel, noise, rules.shape)
        changes = Search(self.panel, noise, rules).candidates(tree)[1:-1]
        tried: set[bytes] = set()
        while changes.tobytes() not in tried and len(tried) < _MOST_TURNS:
            tried.add(changes.tobytes())
            noise = self.noise(changes)
            if self.recipe.design is not None:
                tree = grow_tree(self.panel, noise, rules.shape)
            search = Search(self.panel, noise, rules)
            edges = search.candidates(tree)
            changes = _believed(edges, search, noise.effective_series())
        return noise, tree, edges


def _believed(edges: np.ndarray, search: Search, effective_series: float) -> np.ndarray:
    """Were all candidates set aside, a crowd of false ones could hide the noise that made them."""
    if len(edges) == 2:
        return edges[1:-1]
    strong = search.score(neighbours(edges)) >= _BELIEVED + effective_series**-2
    most = int(strong.sum()) + min(_ON_TRIAL, round(effective_series) - 1)
    return strongest(edges, search.score, most)[1:-1]


def _unheard(stage: str) -> None:
    """Passes over the sample are too quick to report."""
