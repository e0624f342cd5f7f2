"""Dates that are noisier than others."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._tuning import NEARBY, SIGNIFICANT


class Dates(NamedTuple):
    """Prefix sums over the dates that hold data."""

    size: np.ndarray  # of the share of series observed
    level: np.ndarray  # of that, times the date's relative noise variance


def dates_of(share: np.ndarray, level: np.ndarray) -> Dates:
    return Dates(*(np.concatenate([[0], np.cumsum(x)]) for x in (share, share * level)))


def date_levels(scatter: np.ndarray, observed: np.ndarray, pairs: float) -> np.ndarray:
    """Equation (4): each date's noise variance over the usual, where that is clearly above 1.

    `scatter` is (2, date): sums over series of products, and of their squares. A date is judged
    alone, and in runs of 4, 16 and 64, as a faint rise shows only over many.
    """
    count = np.maximum(observed, 1).astype(float)
    mean = scatter[0].sum() / count.sum()
    variance = max(scatter[1].sum() / count.sum() - mean**2, 0.0) * (1 / count + pairs)
    excess = np.zeros(len(count))
    for width in NEARBY ** np.arange(4):
        if 2 * width > len(count) or width < NEARBY**2 * np.median(1 / count + pairs):
            continue  # too long for the panel, or too few values for the mean to be normal
        precision = uniform_filter1d(1 / np.maximum(variance, 1e-30), width)
        left = scatter[0] / count - excess  # what shorter runs have not explained
        level = uniform_filter1d(left / np.maximum(variance, 1e-30), width) / precision
        rise = np.maximum(level - np.median(level), 1e-12)
        # The non-negative garrote: large rises are kept almost whole.
        clear = rise - SIGNIFICANT**2 / (precision * width) / rise
        excess += np.maximum(clear, 0)
    # A series' scale is a mean over all dates, so the usual date has less than 1.
    return 1 + excess / max(1 - excess.mean(), 1 / NEARBY)
