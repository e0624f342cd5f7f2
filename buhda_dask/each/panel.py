"""What the panel has taught, and what is asked of each series."""

from typing import NamedTuple

import numpy as np

LINE = 2  # columns before the user's design: the level and the slope


class PanelModel(NamedTuple):
    design: np.ndarray  # (time, column): the line, the user's, and perhaps the dates' common effect
    ridge: np.ndarray  # each column's prior precision, in noise units
    mean_step: float  # on the clock
    rows: np.ndarray  # each step's place on an even grid of time, along which noise forgets
    n_reported: int  # of the columns after the line
    cycles: np.ndarray  # of the season, at each step; empty without one
    date_variance: np.ndarray  # of each date's noise, over a calm date's
    mixing: np.ndarray  # (component, band): whitens a usual series' scaled bands
    scale_prior: np.ndarray  # (2, band): the weight of a variance's prior in values, and its value
    log_shares: np.ndarray  # (component, noise): of `common_noises`
    inflation: float  # a usual series' long-run variance, over what white noise would have
    concurrence: float  # the correlation of two components' squared noise
    outliers: float  # the share of values that are
    critical: float  # strength
    forms: tuple[int, ...]
    min_size: int
    max_changes: int
    min_count: int

    @property
    def clock(self) -> np.ndarray:
        """From -1/2 to 1/2."""
        return np.ascontiguousarray(self.design[:, 1])

    @property
    def n_bands(self) -> int:
        return self.mixing.shape[1]

    def with_free_slope(self) -> "PanelModel":
        """The slope's prior is for the tests. It would bias the sizes of a series that drifts."""
        return self._replace(ridge=np.append([self.ridge[0]] * LINE, self.ridge[LINE:]))

    def during(self, steps: slice) -> "PanelModel":
        return self._replace(
            design=self.design[steps],
            rows=self.rows[steps],
            cycles=self.cycles[steps],
            date_variance=self.date_variance[steps],
        )


class EachFindings(NamedTuple):
    """Of `detect_each`, whose changes are found only when its maps are computed."""

    model: PanelModel
    used: int
    infinities: int
