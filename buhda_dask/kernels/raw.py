"""A block of series as it was read."""

from typing import NamedTuple

import numpy as np

from .tiles import take_columns

Maps = dict[str, np.ndarray]
"""By the name of a variable of the result. The last axis is the series."""


class Raw(NamedTuple):
    values: np.ndarray  # (time, series)
    mask: np.ndarray | None = None
    scale: np.ndarray | None = None

    def take(self, columns: np.ndarray) -> "Raw":
        mask, scale = (None if part is None else part[columns] for part in self[1:])
        return Raw(take_columns(self.values, columns), mask, scale)
