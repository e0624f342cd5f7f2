"""One change, as one series shows it."""

import math
from typing import NamedTuple

import numpy as np


class Detection(NamedTuple):
    """One change of one series. Places count the dates, and sizes are in the series' noise."""

    series: int
    start: int
    stop: int
    previous: int  # where the series' last change ended, or 0
    following: int  # where its next begins, or the number of dates
    recovery_end: int  # where much of it has faded; beyond the end if it lasts
    low: float  # the places that are nearer to it than to those lie between these two
    high: float
    size: float
    bend: float  # the change of slope, for each date
    strength: float
    is_pooled: bool
    values: np.ndarray  # (date) of the whole series, less its design
    residuals: np.ndarray  # (date), with 0 in gaps
    weights: np.ndarray  # (date)

    @property
    def middle(self) -> int:
        return (self.start + self.stop + 1) // 2

    def profile(self, dates: np.ndarray) -> np.ndarray:
        """Return the share of the change that has happened by each date."""
        return np.asarray(np.clip((dates - self.start + 1) / (self.stop - self.start + 1), 0, 1))

    def under_more_noise(self, variance: float, n_tests: float) -> "Detection":
        """Return it with the strength that it has if its size has so many times the variance."""
        allowance = math.log10(n_tests * len(self.values))
        return self._replace(strength=(self.strength + allowance) / max(variance, 1) - allowance)
