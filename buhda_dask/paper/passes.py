"""The blocks of one analysis: read once into prefix sums, and then asked questions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..engine.blocks import Blocks, OneBlock
from ..engine.pool import Pool
from ..engine.stash import Storage
from ..stats.settings import Settings
from ..summary.survey import Survey, merge_surveys
from .cleaning import Recipe
from .held import Held, Reading
from .reductions import Ask, Question


@dataclass(frozen=True)
class _Asking:
    question: Question
    args: tuple[Any, ...]

    def __call__(self, held: Held) -> np.ndarray:
        return held.answer(self.question, *self.args)


class ManyHeld:
    """On the engine's threads or workers."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._session = pool.session
        self.n_steps = pool.n_steps
        self.announce = pool.announce
        self._changes: tuple[int, ...] = ()  # that the held sums were fitted beside

    def survey(self, settings: Settings) -> Survey:
        """Read everything once, and keep what spares the passes another read."""
        binds = self._session.journal.keeps and not self._pool.name
        self._read(Reading(Recipe.of(settings), self._session.storage, surveys=True, digest=binds))
        self.announce("sampling")
        survey: Survey = self._pool.reduce(Held.survey, merge_surveys)
        if binds:
            self._session.journal.bind(survey.digest)
        return survey

    def _read(self, reading: Reading) -> None:
        self._pool.read("prepare", partial(Held, reading=reading))
        self._changes = reading.recipe.changes

    def asker(self, recipe: Recipe) -> Ask:
        def computed(question: Question, args: tuple[Any, ...]) -> dict[str, np.ndarray]:
            if recipe.changes != self._changes:
                self._read(Reading(recipe, self._session.storage))
            self._pool.start_pass()
            return {"rows": self._pool.reduce(_Asking(question, args), question.combine)}

        def ask(question: Question, *args: Any) -> np.ndarray:
            request = (self._pool.name, recipe.changes, question.name, args)
            return self._session.journal.recall(request, partial(computed, question, args))["rows"]

        return ask

    def close(self) -> None:
        self._pool.close()


class OneHeld:
    """Used inside the task that has the block."""

    def __init__(self, blocks: OneBlock) -> None:
        self._block = blocks.block
        self._storage = Storage(2**62, None)
        self.n_steps = blocks.n_steps
        self.announce = blocks.announce
        self._held: dict[tuple[int, ...], Held] = {}

    def survey(self, settings: Settings) -> Survey:
        self._held = {(): Held(self._block, Reading(Recipe.of(settings), self._storage, True))}
        return self._held[()].survey()

    def asker(self, recipe: Recipe) -> Ask:
        if recipe.changes not in self._held:
            self._held = {recipe.changes: Held(self._block, Reading(recipe, self._storage))}
        return self._held[recipe.changes].answer

    def close(self) -> None:
        self._held = {}


Passes = ManyHeld | OneHeld


def passes_over(blocks: Blocks) -> Passes:
    return OneHeld(blocks) if isinstance(blocks, OneBlock) else ManyHeld(blocks)
