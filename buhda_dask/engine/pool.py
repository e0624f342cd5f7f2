"""A panel's blocks, wherever they are: read them, keep something of each, and run passes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import List, Task, TaskRef

from .cluster import Cluster
from .journal import Journal
from .moving import Kept, LeftBehind, combine_if_whole, unless_left_behind
from .source import Block, BlockIndex, PerBlock, Source, Work, task_name
from .stash import Storage
from .threads import Threads

Runner = Threads | Cluster

_FAN_IN = 4  # answers that one task combines


@dataclass(frozen=True)
class Session:
    """What the parts of one run share."""

    runner: Runner
    storage: Storage
    journal: Journal


class Pool:
    """The blocks of a `Source`. `name` keeps its passes apart from others' in a checkpoint."""

    def __init__(
        self, source: Source, session: Session, name: str = "", n_series: int | None = None
    ) -> None:
        self.source = source
        self.session = session
        self.name = name
        self.n_steps = len(source.values)
        self.n_series = n_series or source.n_series
        self._runner = session.runner
        self._held: list[Any] = []
        self._indices: list[BlockIndex] = []
        self._keeping: tuple[str, Callable[[Block], Kept]]

    def announce(self, stage: str) -> None:
        self._runner.progress.stage = stage

    def read(self, action: str, keep: Callable[[Block], Kept]) -> None:
        """Read every block, and hold what `keep` makes of it in place of anything held before."""
        self.close()
        self._keeping = action, partial(_owned, self.name, keep)
        self._indices, self._held = self._hold(self._keeping[1])

    def _hold(self, function: PerBlock) -> tuple[list[BlockIndex], list[Any]]:
        stage = self._runner.progress.stage
        self.announce("reading")
        work = self.source.work(self._keeping[0], function)
        held = self._runner.hold(work)
        self.announce(stage)
        return [key[1:] for key in work.keys], held

    def start_pass(self) -> None:
        self._runner.progress.start_pass(len(self._held))

    def reduce(self, function: Callable[[Any], Any], combine: Callable[[list[Any]], Any]) -> Any:
        """Apply `function` to all that is held, and `combine` its answers in any grouping."""
        asked = partial(unless_left_behind, function), partial(combine_if_whole, combine)
        while isinstance(answer := self._runner.reduce(self._held, *asked), LeftBehind):
            again = dict.fromkeys(answer.indices, self._keeping[1])
            fresh = dict(zip(*self._hold(again), strict=True))
            held = dict(zip(self._indices, self._held, strict=True))
            self._runner.release([held[at] for at in fresh])
            self._held[:] = (held | fresh).values()
        return answer

    def each(self, action: str, function: Callable[[Block], Any]) -> list[Any]:
        """A read that brings one small answer a block to the driver."""
        self.announce(action)
        return self._runner.compute(self.source.work(action, function))

    def reduced(
        self, action: str, function: Callable[[Block], Any], combine: Callable[[list[Any]], Any]
    ) -> Any:
        """A read that combines the blocks' answers as they come, in any grouping."""
        self.announce(action)
        work = self.source.work(action, function)
        return self._runner.compute(combined(work, combine, [work.keys]))[0][1]

    def total(self, action: str, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        """A read that adds the blocks' answers as they come."""
        journal = self.session.journal
        request = (self.name, action)
        return journal.recall(request, lambda: {"sum": self.reduced(action, function, _add)})["sum"]

    def close(self) -> None:
        self._runner.release(self._held)


def _owned(owner: str, keep: Callable[[Block], Kept], block: Block) -> Kept:
    kept = keep(block)
    kept.owner = owner
    return kept


def _add(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0].copy())


def _named(keys: list[Any], combine: Callable[[list[Any]], Any], parts: list[Any]) -> Any:
    return keys, combine(parts)


def combined(work: Work, combine: Callable[[list[Any]], Any], bundles: list[list[Any]]) -> Work:
    """Combine each bundle of the work's keys by a tree. Its answer is the keys, and their sum."""
    name = task_name("sum")
    last = []
    layer: dict[Any, Task] = {}
    for number, bundle in enumerate(bundles):
        keys = bundle
        while len(keys) > _FAN_IN:
            level = {
                (name, number, len(keys), i): keys[i : i + _FAN_IN]
                for i in range(0, len(keys), _FAN_IN)
            }
            layer |= {k: Task(k, combine, List(*map(TaskRef, some))) for k, some in level.items()}
            keys = list(level)
        last.append(key := (name, number, 0, 0))
        layer[key] = Task(key, partial(_named, bundle, combine), List(*map(TaskRef, keys)))
    return work.then(name, layer, last)
