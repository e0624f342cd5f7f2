"""How every block of a panel is summarised."""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import CLIP, FAR, GRAM_DATES, NARROW_VALUES
from ..derived import DERIVED
from ..model.panel import Timeline
from ..stats.settings import Settings


class Recipe(NamedTuple):
    timeline: Timeline
    n_series: int  # of the whole panel, masked ones too
    min_count: int
    min_size: int
    has_slopes: bool  # whether each series loses its line
    is_standardised: bool  # each series to one variance, as for least squares; else by its noise
    of: str  # the derived panel that is summarised

    @classmethod
    def of_panel(cls, settings: Settings, n_series: int, of: str = "mean") -> "Recipe":
        timeline = Timeline.of(settings.clock, settings.design, None)
        sizes = n_series * DERIVED[of].n_features, settings.min_count, settings.min_size
        has_slopes = settings.has_slopes and not settings.finds_epochs
        return cls(
            timeline, *sizes, has_slopes, settings.finds_epochs or DERIVED[of].is_of_pairs, of
        )

    @property
    def n_steps(self) -> int:
        return len(self.timeline.clock)

    @property
    def clips(self) -> bool:
        """A running median of five would erase a segment of one or two values."""
        return self.min_size > 2

    @property
    def limit(self) -> float:
        """The noise scales from the running median, at which values are clipped."""
        return math.inf if not self.clips else FAR if self.is_standardised else CLIP

    @property
    def bins(self) -> np.ndarray:
        """The first step of each row of the Gram matrix. A long panel's rows are sums of steps."""
        return np.arange(0, self.n_steps, -(-self.n_steps // GRAM_DATES))

    @property
    def has_few_pairs(self) -> bool:
        """Whether the products of all pairs of series can be formed."""
        is_narrow = self.n_series <= len(self.bins)
        return is_narrow and self.n_steps * self.n_series**2 <= NARROW_VALUES

    @property
    def chance_square(self) -> float:
        """About the largest squared CUSUM that white noise gives anywhere in the panel."""
        return 2 * math.log(self.n_steps * self.n_series)
