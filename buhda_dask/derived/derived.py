"""The description of a derived panel, and the making of one from a block's series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..kernels.memory import empty
from ..kernels.raw import Raw
from ..model.centring import Centred
from ..model.cleaning import first_residuals
from ..model.panel import Timeline
from ..model.usable import Status, as_slice, usable_tiles


class Derived(NamedTuple):
    """One value of the option `of`.

    Attributes:
        features: From (step, series) residuals, and a mask of those that were seen, to
            (step, series, feature) values with NaN in gaps. None leaves the series as they are.
        n_features: Of each series.
        window: Under white noise, features that lie so many steps apart are independent.
        white_time: Their autocorrelation time, under Gaussian white noise.
        is_of_pairs: Whether the derived series are the products of all pairs of features.
    """

    name: str
    features: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    n_features: int = 1
    window: int = 1
    white_time: float = 1.0
    is_of_pairs: bool = False

    def of_series(self, raw: Raw, timeline: Timeline, min_count: int) -> np.ndarray:
        """Return the (step, series and feature) values, with NaN for a series that is not used."""
        n_steps, n_series = raw.values.shape
        out = empty((n_steps, n_series, self.n_features), np.float32)
        status = np.full(n_series, Status.MASKED, np.uint8)
        for columns, series in usable_tiles(raw, status, min_count):
            out[:, as_slice(columns)] = self.of_tile(series, timeline)
        out[:, status != Status.USED] = np.nan
        return out.reshape(n_steps, -1)

    def of_tile(self, series: Centred, timeline: Timeline) -> np.ndarray:
        """Return the (step, series, feature) values of what the design leaves of some series."""
        assert self.features is not None
        ridge = timeline.free_ridge
        ridge[1] = np.inf  # no slope is fitted
        residuals = series.values if len(ridge) == 2 else first_residuals(series, timeline, ridge)
        return self.features(residuals[0], series.seen)


MEAN = Derived("mean")
