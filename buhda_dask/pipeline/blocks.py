"""The blocks of one analysis: surveyed once, and then asked questions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..engine.pool import Pool
from ..engine.source import Block, task_name
from ..engine.stash import Storage
from ..kernels import sample
from ..kernels.cleaning import Recipe
from ..kernels.weights import Weighting
from ..stats.contrast import Ask, Question
from .held import Held, Keep, Reading, answer


@dataclass(frozen=True)
class _Asking:
    recipe: Recipe
    weighting: Weighting | None
    args: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, held: Held) -> np.ndarray:
        block = held.weighed(self.recipe, self.weighting)
        return answer(block, self.weighting, *self.args, **self.options)


class ManyBlocks:
    """On the engine's threads or workers."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._session = pool, pool.session
        self.n_steps = len(pool.source.values)
        self.announce, self.each, self.total = pool.announce, pool.each, pool.total
        self._changes: tuple[int, ...] | None = None  # that the held sums were fitted beside
        self._holds_values = False

    def _worth_keeping(self, recipe: Recipe) -> Keep:
        if recipe.robust and self._pool.source.n_series <= sample.sample_size(self.n_steps):
            return "nothing"
        if recipe.robust and recipe.design is not None:  # fitted beside the sample's changes
            return "values" if self._session.storage.keeps_values else "nothing"
        return "sums"

    def survey(self, recipe: Recipe, seed: int, keeps: bool = True) -> sample.Survey:
        """Read everything once, and keep what spares the passes another read."""
        keep = self._worth_keeping(recipe) if keeps else "nothing"
        binds = self._session.journal.keeps and not self._pool.name
        self._read(Reading(recipe, self._session.storage, keep, seed, binds, task_name("read")))
        self.announce("sampling")
        survey: sample.Survey = self._pool.reduce(Held.survey, sample.merge_surveys)
        if binds:
            self._session.journal.bind(survey.digest)
        return survey

    def _read(self, reading: Reading) -> None:
        action = "prepare" if reading.keep == "sums" else "survey"
        self._pool.read(action, partial(Held, reading=reading))
        self._changes = reading.recipe.changes if reading.keep == "sums" else None
        self._holds_values = reading.keep == "values"

    def asker(self, recipe: Recipe, weighting: Weighting | None) -> Ask:
        def ask(question: Question, *args: Any, **options: Any) -> np.ndarray:
            if recipe.changes != self._changes and not self._holds_values:
                self._read(Reading(recipe, self._session.storage, "sums", None))
            self._changes, self._holds_values = recipe.changes, False
            self._pool.start_pass()
            asking = _Asking(recipe, weighting, (question, *args), options)
            return np.asarray(self._pool.reduce(asking, question.combine))

        return self.journalled(ask, recipe, weighting)

    def journalled(self, ask: Ask, recipe: Recipe, weighting: Weighting | None) -> Ask:
        journal = self._session.journal
        if not journal.keeps:
            return ask

        def recall(question: Question, *args: Any, **options: Any) -> np.ndarray:
            asked = (*args, *options.values())
            request = (self._pool.name, recipe.changes, weighting, question.name, asked)
            return journal.recall(request, lambda: {"rows": ask(question, *args, **options)})[
                "rows"
            ]

        return recall

    def held_here(self, recipe: Recipe) -> list[Held] | None:
        """The blocks in order, if this process has them prepared by `recipe`, with no design."""
        is_ready = recipe.design is None and self._changes is not None
        return self._pool.held_here() if is_ready else None

    def close(self) -> None:
        self._pool.close()


class OneBlock:
    """Used inside the task that has it."""

    def __init__(self, block: Block) -> None:
        self._block, self.n_steps = block, len(block.raw.values)
        self._storage = Storage(2**62, None)
        self._held: tuple[tuple[int, ...], Held] | None = None

    def announce(self, stage: str) -> None:
        pass

    def survey(self, recipe: Recipe, seed: int) -> sample.Survey:
        return Held(self._block, Reading(recipe, self._storage, "nothing", seed)).survey()

    def asker(self, recipe: Recipe, weighting: Weighting | None) -> Ask:
        if self._held is None or self._held[0] != recipe.changes:
            self._held = (
                recipe.changes,
                Held(self._block, Reading(recipe, self._storage, "sums", None)),
            )
        return partial(answer, self._held[1].weighed(recipe, weighting), weighting)

    def journalled(self, ask: Ask, recipe: Recipe, weighting: Weighting | None) -> Ask:
        return ask

    def each(self, action: str, function: Callable[[Block], Any]) -> list[Any]:
        return [function(self._block)]

    def total(self, action: str, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        return function(self._block)


Blocks = ManyBlocks | OneBlock
