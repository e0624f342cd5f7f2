"""A block between passes."""

from typing import Any, NamedTuple

import numpy as np

from .._tuning import INSPECTED_SERIES
from ..engine.moving import Kept
from ..engine.source import Block
from ..engine.stash import Stash, Storage
from ..kernels.raw import Raw
from ..summary.survey import Survey, digest, survey_of
from .cleaning import Recipe
from .reductions import Question
from .sums import Sums, largest_size, prepare


class Reading(NamedTuple):
    """What one read of the panel is for."""

    recipe: Recipe
    storage: Storage
    surveys: bool = False
    digest: bool = False


class Held(Kept):
    def __init__(self, block: Block, reading: Reading) -> None:
        raw, indices = block.unmasked()
        prepared = prepare(raw, reading.recipe)
        arrays = prepared.sums._asdict()
        if reading.surveys:
            used = block._replace(raw=raw, indices=indices)
            survey = survey_of(used, prepared.status, prepared.observed, 0, INSPECTED_SERIES)
            arrays |= {"observed": survey.observed, "sample": survey.sample.values}
            nothing = np.empty(0)
            self._survey = survey._replace(
                digest=digest(block.raw, block.indices) if reading.digest else 0,
                observed=nothing,
                sample=Raw(nothing),
            )
        self.index = block.place
        self.stash = Stash(arrays, reading.storage, largest_size(raw.values.shape))

    def survey(self) -> Survey:
        # Copies: each array that lies in scratch holds a file descriptor.
        arrays = self.stash.open()
        observed, sample = np.array(arrays["observed"]), np.array(arrays["sample"])
        return self._survey._replace(observed=observed, sample=Raw(sample))

    def answer(self, question: Question, *args: Any) -> np.ndarray:
        arrays = self.stash.open()
        return question.answer(Sums(*(arrays[name] for name in Sums._fields)), *args)
