"""What does not change in a panel: its timeline, and what its series have in common."""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import DESIGN_PRIOR, LEAST_OUTLIER_RATE
from .noises import Noises, common_noises

LINE = 2  # columns of the design that come before the user's: the level and the slope
FLAT = 1e-12  # the prior precision of a coefficient about which nothing is known


class Timeline(NamedTuple):
    """Each array's first axis is the step."""

    clock: np.ndarray  # time, in mean steps
    rows: np.ndarray  # places on an even grid of time, along which the noise forgets
    cycles: np.ndarray  # time, in cycles of the first season; 0 without one
    design: np.ndarray  # (step, column): the line, the user's regressors, and the dates' effect
    variance: np.ndarray  # of the date's noise, over that of a calm date
    outlier_rate: np.ndarray  # the share of the date's values that are outliers

    @classmethod
    def of(
        cls, clock: np.ndarray, regressors: np.ndarray | None, cycles: np.ndarray | None
    ) -> "Timeline":
        """Return a timeline whose dates are all alike. `clock` is centred on 0."""
        n_steps = len(clock)
        given = np.empty((n_steps, 0)) if regressors is None else regressors
        gaps = np.diff(clock)
        # The grid has the usual step, or a coarser one if it would be far longer than the panel.
        spacing = max(np.median(gaps), gaps.mean() / 4)
        return cls(
            clock=np.array(clock, float),
            rows=np.append(0, np.cumsum(np.maximum(gaps / spacing, 1).round())).astype(np.int64),
            cycles=np.zeros(n_steps) if cycles is None else np.array(cycles, float),
            design=np.column_stack([np.ones(n_steps), clock / (n_steps - 1), given]),
            variance=np.ones(n_steps),
            outlier_rate=np.full(n_steps, LEAST_OUTLIER_RATE),
        )

    def during(self, steps: slice | np.ndarray) -> "Timeline":
        return Timeline(*(values[steps] for values in self))

    @property
    def free_ridge(self) -> np.ndarray:
        """The prior precision of each column where nothing is known of it, in noise units."""
        return np.array([FLAT] * LINE + [DESIGN_PRIOR**2] * (self.design.shape[1] - LINE))


class PanelModel(NamedTuple):
    """The priors of one series, before its own values are seen. Most are learnt from a sample."""

    timeline: Timeline
    centre: np.ndarray  # (column, band): a usual series' coefficients, in noise scales
    ridge: np.ndarray  # (column): their prior precision about that centre
    mixing: np.ndarray  # (component, band): whitens a usual series' scaled bands
    scale_prior: np.ndarray  # (2, band): the prior's degrees of freedom, and its standard deviation
    squared_correlation: float  # the correlation of two components' squared noise
    log_shares: np.ndarray  # (component, noise): the prior of each of the `noises`
    noises: Noises = common_noises()  # white noise first
    log_unshrunk: float = 0.0  # the log prior odds that a series' coefficients are unshrunk

    @classmethod
    def with_default_priors(cls, timeline: Timeline, n_bands: int = 1) -> "PanelModel":
        n_noises = len(common_noises().white)
        return cls(
            timeline=timeline,
            centre=np.zeros((timeline.design.shape[1], n_bands)),
            ridge=timeline.free_ridge,
            mixing=np.eye(n_bands),
            scale_prior=np.array([np.zeros(n_bands), np.ones(n_bands)]),
            squared_correlation=0.0,
            log_shares=np.full((n_bands, n_noises), -math.log(n_noises)),
        )

    @property
    def n_bands(self) -> int:
        return self.mixing.shape[1]
