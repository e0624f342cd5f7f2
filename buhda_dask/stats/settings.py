"""What an analysis is asked, checked and in plain arrays and numbers."""

from dataclasses import dataclass

import numpy as np

from ..kernels.cleaning import Recipe
from ..kernels.spikes import MAX_REACH
from .contrast import CONTRASTS, Contrast
from .tree import Shape

FEWEST_STEPS = 4
LARGEST_GRAM = 4096  # side of the matrix that `pca` decomposes


@dataclass(frozen=True)
class Settings:
    robust: bool
    shape: Shape
    alpha: float
    thresholds: tuple[float, float] | None
    postprocess: int
    min_size: int
    max_changes: int | None
    design: np.ndarray | None
    known_scale: bool
    seed: int
    pca: bool | int = False
    brief: bool = False  # skips what only describes: it would be paid for in every group
    n_changes: int | None = None
    clock: np.ndarray | None = None  # as in `Recipe`
    joins: tuple[int, ...] = ()  # of runs: edges that are never changes

    @property
    def contrast(self) -> Contrast:
        return CONTRASTS["constant" if self.clock is None else "linear"]

    def recipe(self, n_steps: int) -> Recipe:
        fitted = 0 if self.design is None else self.design.shape[1]
        enough = min(10, max(n_steps // 2, 4)) if self.robust else 4
        # A running median would erase any segment no longer than its reach.
        reach = min(MAX_REACH, self.min_size - 1) if self.robust else MAX_REACH
        min_count = min(enough + 2 * fitted, n_steps)
        return Recipe(self.robust, min_count, reach, self.design, (), self.clock)
