"""A panel's blocks, wherever they are: read them, keep their prefix sums, and run passes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from ..blocks import contrasts, sample
from ..blocks.cleaning import Recipe
from ..blocks.weights import Weighting
from .cluster import Cluster
from .held import Held, Keep, Question, Reading, Tuning
from .journal import Journal
from .moving import LeftBehind, combine_if_whole, unless_left_behind
from .source import Block, PerBlock, Place, Source, Work, task_name
from .stash import Storage
from .threads import Threads

Runner = Threads | Cluster
Ask = Callable[..., np.ndarray]
"""Takes a function of `blocks.contrasts` and its arguments after the weights."""


@dataclass(frozen=True)
class Session:
    """What the parts of one run share."""

    runner: Runner
    storage: Storage
    journal: Journal


def _add(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0].copy())


def _add_norms(parts: list[np.ndarray]) -> np.ndarray:
    total = _add(parts)
    total[:, 1] = np.max([part[:, 1] for part in parts], axis=0)
    return total


@dataclass(frozen=True)
class _Asking:
    question: Question
    tuning: Tuning
    weighting: Weighting | None
    args: tuple[Any, ...]

    def __call__(self, held: Held) -> np.ndarray:
        return held.ask(self.question, self.tuning, self.weighting, *self.args)


class Pool:
    """The blocks of a `Source`. `name` keeps its passes apart from others' in a checkpoint."""

    def __init__(self, source: Source, session: Session, name: str = "") -> None:
        self._source, self._session, self._name = source, session, name
        self._runner = session.runner
        self.n_steps = len(source.values)
        self._held: list[Any] = []
        self._places: list[Place] = []
        self._reading: Reading
        self._recipe: Recipe | None = None  # of the held prefix sums
        self._can_be_tuned = False

    def announce(self, stage: str) -> None:
        self._runner.progress.stage = stage

    def _worth_keeping(self, recipe: Recipe) -> Keep:
        if recipe.robust and self._source.n_series <= sample.sample_size(self.n_steps):
            return "nothing"
        if recipe.robust and recipe.design is not None:  # fitted beside the sample's changes
            return "values" if self._session.storage.keeps_values else "nothing"
        return "sums"

    def survey(self, recipe: Recipe, seed: int) -> sample.Survey:
        """Read everything once, and keep what spares the passes another read."""
        keep = self._worth_keeping(recipe)
        binds = self._session.journal.keeps and not self._name
        self._read(Reading(recipe, self._session.storage, keep, seed, binds, task_name("read")))
        self._can_be_tuned = recipe.robust and keep != "nothing"
        self.announce("sampling")
        survey: sample.Survey = self._reduce(Held.survey, sample.merge_surveys)
        if binds:
            self._session.journal.bind(survey.digest)
        return survey

    def _read(self, reading: Reading) -> None:
        self.close()
        self._reading = reading
        self._places, self._held = self._hold(partial(Held, reading=reading))
        self._recipe = reading.recipe if reading.keep == "sums" else None

    def _hold(self, function: PerBlock) -> tuple[list[Place], list[Any]]:
        stage = self._runner.progress.stage
        self.announce("reading")
        work = self._source.work("prepare" if self._reading.keep == "sums" else "survey", function)
        held = self._runner.hold(work)
        self.announce(stage)
        return [key[1:] for key in work.keys], held

    def _reduce(self, function: Callable[[Held], Any], combine: Callable[[list[Any]], Any]) -> Any:
        asked = partial(unless_left_behind, function), partial(combine_if_whole, combine)
        while isinstance(answer := self._runner.reduce(self._held, *asked), LeftBehind):
            again = dict.fromkeys(answer.places, partial(Held, reading=self._reading))
            fresh = dict(zip(*self._hold(again), strict=True))
            held = dict(zip(self._places, self._held, strict=True))
            self._runner.release([held[at] for at in fresh])
            self._held[:] = (held | fresh).values()
        return answer

    def asker(self, recipe: Recipe, weighting: Weighting | None) -> Ask:
        def ask(question: Question, *args: Any) -> np.ndarray:
            if recipe is not self._recipe and not self._can_be_tuned:
                self._read(Reading(recipe, self._session.storage, "sums", None))
            self._recipe, self._can_be_tuned = recipe, False
            self._runner.progress.start_pass(len(self._held))
            combine = _add_norms if question is contrasts.norms else _add
            asking = _Asking(question, Tuning(recipe.changes, recipe.precision), weighting, args)
            return self._reduce(asking, combine)

        return self.journalled(ask, recipe, weighting)

    def journalled(self, ask: Ask, recipe: Recipe, weighting: Weighting | None) -> Ask:
        journal = self._session.journal
        if not journal.keeps:
            return ask

        def recall(question: Question, *args: Any) -> np.ndarray:
            request = (self._name, recipe.changes, weighting, question.__name__, args)
            return journal.recall(request, lambda: {"rows": ask(question, *args)})["rows"]

        return recall

    def each(self, action: str, function: Callable[[Block], Any]) -> list[Any]:
        """A read that brings one small answer a block to the driver."""
        self.announce(action)
        return self._runner.compute(self._source.work(action, function))

    def total(self, action: str, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        """A read that adds the blocks' answers as they come."""
        self.announce(action)
        work = summed(self._source.work(action, function))
        request = (self._name, action)
        answer = self._session.journal.recall(
            request, lambda: {"sum": self._runner.compute(work)[0]}
        )
        return answer["sum"]

    def held_here(self, recipe: Recipe) -> list[Held] | None:
        """The blocks in order, if this process has them prepared by `recipe`."""
        is_here = isinstance(self._runner, Threads) and recipe is self._recipe
        return list(self._held) if is_here else None

    def close(self) -> None:
        self._runner.release(self._held)
        self._recipe, self._can_be_tuned = None, False


def summed(work: Work) -> Work:
    name, keys = task_name("sum"), work.keys
    layer: dict[Any, Task] = {}
    while len(keys) > 1 or not layer:
        level = {(name, len(keys), i): keys[i : i + 4] for i in range(0, len(keys), 4)}
        layer |= {key: Task(key, _add, List(*map(TaskRef, some))) for key, some in level.items()}
        keys = list(level)
    return work.then(name, layer, keys)


class OneBlock:
    """A pool of one block, used inside the task that has it."""

    def __init__(self, block: Block) -> None:
        self._block, self.n_steps = block, len(block.raw.values)
        self._storage = Storage(2**62, None)

    def announce(self, stage: str) -> None:
        pass

    def survey(self, recipe: Recipe, seed: int) -> sample.Survey:
        return Held(self._block, Reading(recipe, self._storage, "nothing", seed)).survey()

    def asker(self, recipe: Recipe, weighting: Weighting | None) -> Ask:
        held = Held(self._block, Reading(recipe, self._storage, "sums", None))
        tuning = Tuning(recipe.changes, recipe.precision)
        return lambda question, *args: held.ask(question, tuning, weighting, *args)

    def journalled(self, ask: Ask, recipe: Recipe, weighting: Weighting | None) -> Ask:
        return ask

    def each(self, action: str, function: Callable[[Block], Any]) -> list[Any]:
        return [function(self._block)]

    def total(self, action: str, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        return function(self._block)
