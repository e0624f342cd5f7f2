"""What an analysis is asked, checked and in plain arrays and numbers."""

from dataclasses import dataclass

import numpy as np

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
    design: np.ndarray | None  # (step, regressor)
    clock: np.ndarray  # each step's time, in mean steps and centred on 0
    known_scale: bool
    seed: int
    pca: bool | int = False
    brief: bool = False  # skips what only describes: it would be paid for in every group
    n_changes: int | None = None
    has_slopes: bool = False
    joins: tuple[int, ...] = ()  # of runs: edges that are never changes
    finds_epochs: bool = False
    n_bands: int = 1
    of: tuple[str, ...] = ("mean",)  # what may change
    n_states: int | None = None
    forms: tuple[int, ...] = ()  # that each series' own changes may have
    cycles: np.ndarray | None = None  # of the first season, at each step

    @property
    def has_spreads(self) -> bool:
        """Whether the maps hold each segment's standard deviation."""
        return "variance" in self.of or "spectrum" in self.of

    @property
    def min_count(self) -> int:
        """The fewest values with which a series is used."""
        n_steps = len(self.clock)
        fitted = 0 if self.design is None else self.design.shape[1]
        enough = min(10, max(n_steps // 2, 4)) if self.robust else 4
        return min(enough + 2 * fitted, n_steps)
