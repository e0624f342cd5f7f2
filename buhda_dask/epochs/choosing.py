"""How many epochs, and whether of levels or lines."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .._tuning import EPOCH_CHANCE, EPOCH_PRICE, LEAST_LEFT, SLOPE_PRICE, SMOOTH_STEPS
from .gains import Standardised
from .partitions import Path, best_path

FIRST_MOST = 32  # changes in a path, unless the best count comes near that

_COARSE = 128  # candidates, for choosing between levels and lines


class Price(NamedTuple):
    """Of a change, in the log of the variation that is left."""

    change: float
    slope: float  # for each segment
    n_values: float  # that a usual series has
    parts: int  # of a segment
    left: float  # the share of the variation that is left before any change

    def criterion(self, path: Path) -> np.ndarray:
        count = np.arange(len(path.explained))
        freedom = np.maximum(1 - self.parts * count / self.n_values, 1e-9)
        left = np.maximum(self.left - path.explained, 0) / freedom
        return np.asarray(
            np.log(left + LEAST_LEFT) + self.change * count + self.slope * (count + 1)
        )

    def as_gain(self, explained: float) -> float:
        """The share that one more change must explain."""
        left = max(self.left - explained, 0) + LEAST_LEFT
        return left * -np.expm1(-(self.change + self.slope + self.parts / self.n_values))


def price_of(sample: Standardised, n_series: int, effective: float) -> Price:
    """`effective` is how many independent series the panel is worth."""
    values = sample.values
    seen, centred = np.isfinite(values), np.nan_to_num(values - np.nanmean(values, axis=0))
    counts, variation = np.count_nonzero(seen, axis=0), (centred**2).sum(axis=0) + 1e-300
    steps = _steps(values)
    # A smooth series can be cut anywhere with profit, so its cuts must be worth more.
    lag_one = np.clip(1 - (steps**2).sum(axis=0) / 2 / variation, 1e-3, 1)
    smooth = float(np.average(lag_one**SMOOTH_STEPS, weights=lag_one))
    n_values = float(np.median(counts)) - 1
    chance = max(chdtri(effective, EPOCH_CHANCE / n_values) / effective, 2) - 1
    change = EPOCH_PRICE * smooth + chance / n_values
    if sample.clock is None:
        return Price(change, 0.0, n_values, 1, 1.0)
    time = seen * (sample.clock[:, None] - sample.clock @ seen / counts)
    of_line = (time * centred).sum(axis=0) ** 2 / ((time**2).sum(axis=0) + 1e-300) / variation
    slope = change * (1 - (1 - SLOPE_PRICE) / n_series)
    left = (1 - of_line.mean()) * n_values / max(n_values - 1, 1)
    return Price(change, slope, max(n_values - 1, 1), 2, float(left))


def _steps(values: np.ndarray) -> np.ndarray:
    """Return each value less the one before it that was seen, with 0 for gaps."""
    last_seen = np.maximum.accumulate(np.isfinite(values) * np.arange(len(values))[:, None])
    return np.asarray(
        np.nan_to_num(values[1:] - np.take_along_axis(values, last_seen[:-1], axis=0))
    )


def effective_series(values: np.ndarray, n_series: int) -> float:
    """How many independent series the panel is worth, by the correlations of their steps."""
    steps, width = _steps(values), values.shape[1]
    unit = steps / np.sqrt((steps**2).sum(axis=0) + 1e-300)
    pairs = (np.square(unit.T @ unit).sum() - width) / max(width * (width - 1), 1)
    chance = 1.5 / len(steps)  # the differences of white noise are dependent
    return n_series / (1 + (n_series - 1) * max(float(pairs) - chance, 0.0))


def lines_fit_better(
    columns: np.ndarray, clock: np.ndarray, fixed: np.ndarray, min_size: int, n_series: int
) -> bool:
    scores, effective = [], effective_series(columns, n_series)
    for own in (None, clock):
        sample = Standardised.of_columns(columns, own)
        most = min(FIRST_MOST, len(clock) // min_size)
        path = best_path(sample.gains(), fixed[:0], fixed, min_size, most, _COARSE)
        scores.append(price_of(sample, n_series, effective).criterion(path).min())
    # Faint steps in many series add up to a slope, so there lines must be plainly better.
    return bool(scores[1] < scores[0] - EPOCH_PRICE * (1 - 1 / n_series) - 1e-9)
