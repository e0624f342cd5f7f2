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
    finds_epochs: bool = False
    n_bands: int = 1
    forms: tuple[int, ...] = ()  # that each series' own changes may have
    cycles: np.ndarray | None = None  # of the first season, at each step

    @property
    def segments(self) -> str:
        return "constant" if self.clock is None else "linear"

    @property
    def contrast(self) -> Contrast:
        return CONTRASTS[self.segments]

    def recipe(self, n_steps: int) -> Recipe:
        fitted = 0 if self.design is None else self.design.shape[1]
        enough = min(10, max(n_steps // 2, 4)) if self.robust else 4
        # A running median would erase any segment no longer than its reach.
        reach = min(MAX_REACH, self.min_size - 1) if self.robust else MAX_REACH
        min_count = min(enough + 2 * fitted, n_steps)
        return Recipe(self.robust, min_count, reach, self.design, (), self.clock)
