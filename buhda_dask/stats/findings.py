"""What an analysis finds, in plain arrays and numbers."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..kernels.each.segment import PanelModel
from ..kernels.maps import Model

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


@dataclass
class EachFindings:
    """Of `detect_each`, whose changes are found only when its maps are computed."""

    model: PanelModel
    used: int
    infinities: int


def no_changes(robust: bool) -> dict[str, np.ndarray]:
    whole = ["position", "kind", "before", "after"] + ["position_low", "position_high"] * robust
    columns = {name: np.empty(0, np.int64) for name in whole}
    return columns | {name: np.empty(0) for name in ["l2", "linf"] + ["strength"] * robust}


def tree_columns(triples: np.ndarray, statistics: np.ndarray) -> dict[str, np.ndarray]:
    return dict(zip(("u", "v", "w", "l2", "linf"), (*triples.T, *statistics.T[:2]), strict=True))
