"""What an analysis is asked, and what it finds. Both are plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..blocks.cleaning import Recipe
from ..blocks.maps import Marking
from ..blocks.spikes import MAX_REACH
from ..method.tree import Shape

KINDS = np.array(["none", "l2", "linf", "both"])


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

    def recipe(self, n_steps: int) -> Recipe:
        fitted = 0 if self.design is None else self.design.shape[1]
        enough = min(10, max(n_steps // 2, 4)) if self.robust else 4
        # A running median would erase any segment no longer than its reach.
        reach = min(MAX_REACH, self.min_size - 1) if self.robust else MAX_REACH
        return Recipe(self.robust, min(enough + 2 * fitted, n_steps), reach, self.design)


@dataclass
class Findings:
    changes: dict[str, np.ndarray]  # a column of the table each; `kind` indexes KINDS
    marking: Marking
    observed: np.ndarray  # used series with a value, at each step
    used: int
    infinities: int
    tree: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)


def no_changes(robust: bool) -> dict[str, np.ndarray]:
    whole = ["position", "kind", "before", "after"] + ["position_low", "position_high"] * robust
    columns = {name: np.empty(0, np.int64) for name in whole}
    return columns | {name: np.empty(0) for name in ["l2", "linf"] + ["strength"] * robust}


def tree_columns(triples: np.ndarray, statistics: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("u", "v", "w", "l2", "linf"), (*triples.T, *statistics.T[:2]), strict=True))
