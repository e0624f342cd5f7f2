"""What an analysis finds, in plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..kernels.memory import empty
from ..kernels.raw import Maps
from ..model.usable import Status
from .settings import Settings

KINDS = np.array(["none", "l2", "linf", "both"])


class Segments(NamedTuple):
    """All that a block needs to know of a finished analysis, to make its maps."""

    edges: np.ndarray  # 0, the changes, and the number of steps
    durations: np.ndarray  # of the changes, in steps
    levels: np.ndarray  # the squared CUSUM above which a series took part in each change
    fitted: tuple[int, ...] = ()  # the changes beside which the design is fitted
    far: float = np.inf  # the noise scales from its running median, at which a value is clipped
    derived_levels: dict[str, np.ndarray] = {}  # as `levels`, of each derived panel  # noqa: RUF012
    partners: tuple[np.ndarray, ...] = ()  # from `shared.partners`, for changes of correlation

    @classmethod
    def one(cls, n_steps: int) -> "Segments":
        return cls(np.array([0, n_steps]), np.empty(0, np.int64), np.empty(0))


@dataclass
class Findings:
    changes: dict[str, np.ndarray]  # a column of the table each; `kind` indexes KINDS
    segments: Segments
    used: int
    infinities: int
    tree: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    path: dict[str, np.ndarray] = field(default_factory=dict)  # of `segment`: its long variables
    epochs: dict[str, np.ndarray] = field(default_factory=dict)  # and each one's `start`, `state`


def no_changes(settings: Settings) -> dict[str, np.ndarray]:
    """Return an empty table of changes, with the columns that these settings give."""
    kinds: dict[str, type] = dict.fromkeys(("position", "kind", "before", "after", "duration"), int)
    kinds |= {"l2": float, "linf": float}
    if settings.robust:
        kinds |= {"position_low": int, "position_high": int, "strength": float, "of": int}
    if settings.finds_epochs:
        kinds |= {"explained": float, "significant": bool}
    return {name: np.empty(0, kind) for name, kind in kinds.items()}


def tree_columns(triples: np.ndarray, statistics: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("u", "v", "w", "l2", "linf"), (*triples.T, *statistics.T[:2]), strict=True))


def _unknown(*shape: int) -> np.ndarray:
    array = empty(shape, np.float64)
    array.fill(np.nan)
    return array


def blank_maps(settings: Settings, n_changes: int, n_series: int) -> Maps:
    """Return the maps of series that are all masked."""
    maps = {
        "jump": _unknown(n_changes, n_series),
        "changed": np.zeros((n_changes, n_series), bool),
        "segment_mean": _unknown(n_changes + 1, n_series),
        "scale": np.full(n_series, np.nan),
        "status": np.full(n_series, Status.MASKED, np.uint8),
    }
    if settings.has_slopes:
        maps["segment_slope"] = np.full((n_changes + 1, n_series), np.nan)
    if settings.has_spreads:
        maps["segment_sd"] = _unknown(n_changes + 1, n_series)
    if settings.design is not None:
        maps["coefficient"] = np.full((settings.design.shape[1], n_series), np.nan, np.float32)
    return maps
