"""What an analysis finds, in plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels.maps import Model
from .settings import Settings

KINDS = np.array(["none", "l2", "linf", "both"])


@dataclass
class Findings:
    changes: dict[str, np.ndarray]  # a column of the table each; `kind` indexes KINDS
    model: Model
    observed: np.ndarray  # used series with a value, at each step
    used: int
    infinities: int
    tree: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    path: dict[str, np.ndarray] = field(default_factory=dict)  # of `segment`, by count


def no_changes(settings: Settings) -> dict[str, np.ndarray]:
    kinds: dict[str, type] = dict.fromkeys(("position", "kind", "before", "after", "duration"), int)
    kinds |= {"l2": float, "linf": float}
    if settings.robust:
        kinds |= {"position_low": int, "position_high": int, "strength": float}
    if settings.finds_epochs:
        kinds |= {"explained": float, "significant": bool}
    return {name: np.empty(0, kind) for name, kind in kinds.items()}


def tree_columns(triples: np.ndarray, statistics: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("u", "v", "w", "l2", "linf"), (*triples.T, *statistics.T[:2]), strict=True))
