"""The series of one analysis: many blocks on the engine, or one in the task that has it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .pool import Pool
from .source import Block


class OneBlock:
    """Answers as a `Pool` does, without any task."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.n_steps, self.n_series = block.raw.values.shape

    def announce(self, stage: str) -> None:
        pass

    def each(self, action: str, function: Callable[[Block], Any]) -> list[Any]:
        return [function(self.block)]

    def reduced(
        self, action: str, function: Callable[[Block], Any], combine: Callable[[list[Any]], Any]
    ) -> Any:
        return function(self.block)

    def total(self, action: str, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        return function(self.block)


Blocks = Pool | OneBlock
