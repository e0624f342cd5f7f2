"""A block between passes, and the tasks that make and question it."""

import copy
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from ..blocks import sample
from ..blocks.cleaning import Raw, Recipe, Series, Status
from ..blocks.maps import AtEdges, at_edges
from ..blocks.prepare import largest_size, prepare
from ..blocks.sums import Prepared, weigh_dates
from ..blocks.weights import Weighting, weights
from .source import Block
from .stash import Stash, Storage

Keep = Literal["nothing", "values", "sums"]
Question = Callable[..., np.ndarray]
"""A function of `blocks.contrasts`."""


class Reading(NamedTuple):
    """What one read of the panel is for."""

    recipe: Recipe
    storage: Storage
    keep: Keep
    seed: int | None  # of the sample; None for no survey
    digest: bool = False
    name: str = ""  # the same for all blocks of one read


class Tuning(NamedTuple):
    """The parts of a recipe that are learnt from the sample, and so only after the first read."""

    changes: tuple[int, ...]
    precision: np.ndarray | None


@functools.lru_cache(maxsize=8)
def _drawn_so_far(read: str) -> list[np.ndarray]:
    """Holds the lowest priorities that this process has met in one read."""
    return [np.empty(0, np.uint64)]


def _arrays(prepared: Prepared) -> dict[str, np.ndarray]:
    return {"sums": prepared.sums, "counts": prepared.counts, **prepared.series._asdict()}


def _series(arrays: dict[str, np.ndarray]) -> Series:
    return Series(*(arrays[name] for name in Series._fields))


class Held:
    """Kept values become sums, and noisy dates are weighed, at the first question.

    Every question brings the tuning, so a block that Dask has read again comes out the same.
    """

    def __init__(self, block: Block, reading: Reading) -> None:
        self.digest = sample.digest(block.raw, block.indices) if reading.digest else 0
        raw, index = block.unmasked()
        arrays: dict[str, Any]
        if reading.keep == "sums":
            prepared = prepare(raw, reading.recipe)
            arrays = _arrays(prepared)
            status, observed, infinities = prepared.series.status, *prepared[-2:]
        else:
            status, observed, infinities = sample.census(raw, reading.recipe)
            arrays = {"values": raw.values, "scales": raw.scale} if reading.keep == "values" else {}
        if reading.seed is not None:
            rivals = _drawn_so_far(reading.name) if reading.name else [np.empty(0, np.uint64)]
            priority, drawn = sample.draw(raw, index, status, reading.seed, rivals[0])
            if reading.name:
                rivals[0] = np.union1d(rivals[0], priority)[: sample.sample_size(len(observed))]
            arrays |= {"priority": priority, "sample": drawn.values, "scale": drawn.scale}
            arrays |= {"dates": observed}
        self.used, self.infinities = int(np.count_nonzero(status == Status.USED)), infinities
        self.place, self._reading = block.place, reading
        room = 0 if reading.keep == "nothing" else largest_size(raw.values.shape, reading.recipe)
        self._stash = Stash(
            {k: a for k, a in arrays.items() if a is not None}, reading.storage, room
        )
        self._weights: tuple[Weighting | None, np.ndarray] | None = None

    @property
    def is_in_scratch(self) -> bool:
        return not self._stash.resident

    def survey(self) -> sample.Survey:
        arrays = self._stash.open()
        drawn = Raw(arrays["sample"], None, arrays.get("scale"))
        return sample.Survey(
            self.used, arrays["dates"], self.infinities, self.digest, arrays["priority"], drawn
        )

    def _tuned(self, tuning: Tuning) -> dict[str, np.ndarray]:
        arrays = self._stash.open()
        if "values" in arrays:
            raw = Raw(arrays["values"], None, arrays.get("scales"))
            prepared = prepare(raw, replace(self._reading.recipe, **tuning._asdict()))
        elif "sample" in arrays and tuning.precision is not None:
            plain = Prepared(
                arrays["sums"].copy(), arrays["counts"], _series(arrays), arrays["dates"], 0
            )
            prepared = weigh_dates(plain, tuning.precision)
        else:
            return arrays
        self._stash = Stash(_arrays(prepared), self._reading.storage)
        return _arrays(prepared)

    def ask(
        self, question: Question, tuning: Tuning, weighting: Weighting | None, *args: Any
    ) -> np.ndarray:
        arrays, cached = self._tuned(tuning), self._weights
        if cached is None or cached[0] != weighting:
            weight = weights(_series(arrays), weighting, arrays["sums"].dtype)
            cached = self._weights = weighting, weight
        return question(arrays["sums"], arrays["counts"], cached[1], *args)

    def at_edges(self, edges: np.ndarray) -> AtEdges:
        arrays = self._stash.open()
        return at_edges(arrays["sums"], arrays["counts"], _series(arrays), edges)

    def __sizeof__(self) -> int:
        return self._stash.__sizeof__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._stash = state.pop("_stash")
        vars(self).update(copy.deepcopy(state))  # out of Dask's buffer, as the stash is
