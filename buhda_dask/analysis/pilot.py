"""The pilot: the robust method on the sample alone, to learn the noise between its changes.

Changes inflate the fitted noise and the noise decides the changes, so the two are found in turn.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..blocks.prepare import Recipe, weigh_dates
from ..blocks.sample import Survey, prepare_sample
from ..blocks.weights import Weighting, fit_weighting, weights
from ..engine.held import Question
from ..engine.pool import OneBlock, Pool
from ..method.dates import date_levels, date_precision, dates_of
from ..method.leverage import Leverage
from ..method.noise import Noise
from ..method.probes import Probes, Sample, pair_correlation
from ..method.robust import Rules, Search, grow_tree
from ..method.tree import Tree
from .rounds import Rounds

_MOST_TURNS = 8
_FIRST_MEMORY = 2  # steps: until changes are known, longer probes would mostly measure them
import os
DBG=os.environ.get('DBG')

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

    def _prepare(self) -> None:
        prepared, scatter = prepare_sample(self._survey.sample, self.recipe)
        self.weighting = weighting = fit_weighting(prepared.series)
        weight = weights(prepared.series, weighting, prepared.sums.dtype)

        def ask(question: Question, *args: Any) -> np.ndarray:
            return question(prepared.sums, prepared.counts, weight, *args)

        here = Rounds(ask, _unheard, self.steps)
        error = 0.0 if self._known_scale else float(weighting.error(weighting.count))
        sample = Sample(
            here.cusums, lambda t: here.norms(t)[:, 2], self.size, error, self._known_scale
        )
        pairs = pair_correlation(sample, len(self._dates))
        level = date_levels(scatter[:, self._dates], prepared.observed[self._dates], pairs)
        self.noisy_dates = int(np.count_nonzero(level > 2))
        precision, self._weight = date_precision(level, self._share), np.ones(len(level))
        if precision is not None:
            self._weight = precision / precision.mean()
            at_steps = np.zeros(len(prepared.observed), np.int64)
            at_steps[self._dates] = precision
            prepared, precision = weigh_dates(prepared, at_steps), at_steps
        if precision is not None or self.recipe.precision is not None:
            self.recipe = replace(self.recipe, precision=precision)
        self._probes = Probes(sample, dates_of(self._share, level, self._weight), self.size)
        self.panel = here
        if self.is_whole:
            journalled = self._pool.journalled(ask, self.recipe, weighting)
            self.panel = Rounds(journalled, self._pool.announce, self.steps)

    def noise(self, changes: np.ndarray, memory: float = np.inf) -> Noise:
        """The sample's noise between `changes`. Any design is first fitted again beside them."""
        if self.recipe.design is None:
            return self._probes.fit(changes, None, memory)
        placed = tuple(self.steps[changes].tolist())
        if placed != self.recipe.changes:
            self.recipe = replace(self.recipe, changes=placed)
            self._prepare()
        assert self.recipe.design is not None
        leverage = Leverage(self.recipe.design[self._dates], self._share * self._weight, changes)
        return self._probes.fit(changes, leverage, memory)

    def for_whole(self, noise: Noise) -> Fit:
        across = noise.across._replace(n_series=float(self._survey.used))
        return Fit(self.recipe, self.weighting, replace(noise, across=across))

    def run(self, rules: Rules) -> tuple[Noise, Tree, np.ndarray]:
        """The noise, the sample's tree, and the edges of its candidate changes."""
        changes, tree, seen = np.empty(0, np.int64), None, set()
        for turn in range(_MOST_TURNS):
            noise = self.noise(changes, np.inf if turn else _FIRST_MEMORY)
            if tree is None or self.recipe.design is not None:
                tree = grow_tree(self.panel, noise, rules.shape)
            edges = Search(self.panel, noise, rules).candidates(tree)
            if DBG: print(turn,len(edges)-2,edges[1:-1][:14],'V',np.exp(np.log(noise.null(np.array([[0,L,2*L] for L in (1,2,4,8,16,32) if 2*L<edges[-1]]))[:,0])).round(2),'tau',np.sqrt(noise.curves.error[:28:4]).round(2),'kurt',noise.curves.kurtosis[:24:4].round(1),np.round(noise.across,3),self.recipe.precision is not None)
            seen.add(changes.tobytes())
            changes = edges[1:-1]
            if turn and changes.tobytes() in seen:
                break
        assert tree is not None
        return noise, tree, edges


def _unheard(stage: str) -> None:
    """Passes over the sample are too quick to report."""
