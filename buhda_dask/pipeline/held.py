"""A block between passes."""

import functools
from typing import Any, Literal, NamedTuple

import numpy as np

from ..engine.moving import Kept
from ..engine.source import Block
from ..engine.stash import Stash, Storage
from ..kernels import sample
from ..kernels.cleaning import Recipe, Series, Status
from ..kernels.maps import Weighed
from ..kernels.prepare import largest_size, prepare
from ..kernels.raw import Raw
from ..kernels.summaries import Levels, Lines, summarise
from ..kernels.sums import Prepared
from ..kernels.weights import Weighting, steps_of_dates, weights, with_rows
from ..stats.contrast import Question

Keep = Literal["nothing", "values", "sums"]


class Reading(NamedTuple):
    """What one read of the panel is for."""

    recipe: Recipe
    storage: Storage
    keep: Keep
    seed: int | None  # of the sample; None for no survey
    digest: bool = False
    name: str = ""  # the same for all blocks of one read


def answer(
    block: Weighed,
    weighting: Weighting | None,
    question: Question,
    triples: np.ndarray,
    *args: Any,
    lengths_of: np.ndarray | None = None,
    grids: np.ndarray | None = None,
) -> np.ndarray:
    """`triples` and `grids` count dates with data. The weights are for the windows `lengths_of`."""
    n_steps = len(block.summaries.sums) - 1
    placed = with_rows(triples, weighting, n_steps)
    if lengths_of is not None:
        placed[:, 3] = with_rows(lengths_of, weighting, n_steps)[:, 3]
    if grids is not None and weighting is not None:
        args = (*args, steps_of_dates(weighting.empty_steps, n_steps)[grids])
    return question.answer(block.summaries, block.weights, placed, *args)


@functools.lru_cache(maxsize=8)
def _drawn_so_far(read: str) -> list[np.ndarray]:
    """Holds the lowest priorities that this process has met in one read."""
    return [np.empty(0, np.uint64)]


def _arrays(prepared: Prepared, recipe: Recipe) -> dict[str, np.ndarray]:
    return summarise(prepared, recipe.clock)._asdict() | prepared.series._asdict()


class Held(Kept):
    """Values that are kept become sums at the first question.

    Every question brings the recipe, so a block that Dask has read again comes out
    the same.
    """

    def __init__(self, block: Block, reading: Reading) -> None:
        self.digest = sample.digest(block.raw, block.indices) if reading.digest else 0
        raw, index = block.unmasked()
        arrays: dict[str, Any]
        if reading.keep == "sums":
            prepared = prepare(raw, reading.recipe)
            arrays = _arrays(prepared, reading.recipe)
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
        self.disguised = block.disguised
        self.used, self.infinities = int(np.count_nonzero(status == Status.USED)), infinities
        self.index, self._reading = block.place, reading
        room = 0 if reading.keep == "nothing" else largest_size(raw.values.shape, reading.recipe)
        self.stash = Stash(
            {k: a for k, a in arrays.items() if a is not None}, reading.storage, room
        )
        self._weights: tuple[Weighting | None, np.ndarray] | None = None

    def survey(self) -> sample.Survey:
        # Copies: each array that lies in scratch holds a file descriptor.
        arrays = self.stash.open()
        wanted = arrays.keys() & {"sample", "scale", "dates", "priority"}
        arrays = {
            name: np.array(arrays[name], copy=not self.stash.resident or None) for name in wanted
        }
        drawn = Raw(arrays["sample"], None, arrays.get("scale"))
        return sample.Survey(
            self.used,
            arrays["dates"],
            self.infinities,
            self.digest,
            arrays["priority"],
            drawn,
            self.disguised,
        )

    def weighed(self, recipe: Recipe, weighting: Weighting | None) -> Weighed:
        arrays = self.stash.open()
        if "values" in arrays:
            arrays = _arrays(
                prepare(Raw(arrays["values"], None, arrays.get("scales")), recipe), recipe
            )
            self.stash = Stash(arrays, self._reading.storage)
        kind: Any = Lines if "moments" in arrays else Levels
        summaries = kind(*(arrays[name] for name in kind._fields))
        series = Series(*(arrays[name] for name in Series._fields))
        if (cached := self._weights) is None or cached[0] != weighting:
            self._weights = cached = None  # so that the new table can take the old one's memory
            self._weights = cached = weighting, weights(summaries, series, weighting)
        return Weighed(summaries, series, cached[1])
