"""A block between passes, and the tasks that make and question it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..blocks import sample
from ..blocks.cleaning import Raw, Recipe, Series, Status
from ..blocks.maps import AtEdges, at_edges
from ..blocks.prepare import prepare
from ..blocks.weights import Weighting, weights
from .source import Block
from .stash import Stash, Storage, spare_buffers

Question = Callable[..., np.ndarray]
"""A function of `blocks.contrasts`."""


class Reading(NamedTuple):
    """What one read of the panel is for."""

    recipe: Recipe
    storage: Storage
    keep: bool  # the prefix sums
    seed: int | None  # of the sample; None for no survey
    digest: bool = False
    name: str = ""  # the same for all blocks of one read


@functools.lru_cache(maxsize=8)
def _drawn_so_far(read: str) -> list[np.ndarray]:
    """Holds the lowest priorities that this process has met in one read."""
    return [np.empty(0, np.uint64)]


class Held:
    def __init__(self, block: Block, reading: Reading) -> None:
        self.digest = sample.digest(block.raw, block.indices) if reading.digest else 0
        raw, index = block.unmasked()
        arrays: dict[str, np.ndarray] = {}
        storage = reading.storage
        if reading.keep:
            size = raw.values.size * reading.recipe.dtype(len(raw.values)).itemsize
            if spare := spare_buffers(storage, size):
                storage = storage._replace(memory=0)  # the next block overwrites these sums
            prepared = prepare(raw, reading.recipe, spare)
            arrays = {"sums": prepared.sums, "counts": prepared.counts, **prepared.series._asdict()}
            status, observed, infinities = prepared.series.status, *prepared[-2:]
        else:
            status, observed, infinities = sample.census(raw, reading.recipe)
        if reading.seed is not None:
            rivals = _drawn_so_far(reading.name) if reading.name else [np.empty(0, np.uint64)]
            priority, drawn = sample.draw(raw, index, status, reading.seed, rivals[0])
            if reading.name:
                rivals[0] = np.union1d(rivals[0], priority)[: sample.sample_size(len(observed))]
            arrays |= {"priority": priority, "sample": drawn.values, "dates": observed}
            arrays |= {} if drawn.scale is None else {"scale": drawn.scale}
        self.used, self.infinities = int(np.count_nonzero(status == Status.USED)), infinities
        self._stash = Stash(arrays, storage)
        self._weights: tuple[Weighting | None, np.ndarray] | None = None

    def survey(self) -> sample.Survey:
        arrays = self._stash.open()
        drawn = Raw(arrays["sample"], None, arrays.get("scale"))
        return sample.Survey(
            self.used, arrays["dates"], self.infinities, self.digest, arrays["priority"], drawn
        )

    def ask(self, question: Question, weighting: Weighting | None, *args: Any) -> np.ndarray:
        arrays, cached = self._stash.open(), self._weights
        if cached is None or cached[0] != weighting:
            series = Series(*(arrays[name] for name in Series._fields))
            cached = self._weights = weighting, weights(series, weighting, arrays["sums"].dtype)
        return question(arrays["sums"], arrays["counts"], cached[1], *args)

    def at_edges(self, edges: np.ndarray) -> AtEdges:
        arrays = self._stash.open()
        series = Series(*(arrays[name] for name in Series._fields))
        return at_edges(arrays["sums"], arrays["counts"], series, edges)

    def __sizeof__(self) -> int:
        return self._stash.__sizeof__()
