"""The leaders: the few series that hold a panel's largest CUSUMs, at each date and over all."""

from typing import NamedTuple

import numpy as np

from .._tuning import LEADER_VALUES, LEADERS_A_DATE, LEADERS_OVERALL
from .scan import Scan


class Leaders(NamedTuple):
    """The last axis of each array is the leader."""

    values: np.ndarray  # (step), as they came
    scale: np.ndarray  # of the noise, if the user gave it; else NaN
    indices: np.ndarray  # in the whole panel, which breaks ties
    largest: np.ndarray  # these three are as in `Scan`
    score: np.ndarray  # 0 unless it is large enough to lead its date
    date: np.ndarray

    @classmethod
    def none(cls, n_steps: int) -> "Leaders":
        numbers, whole = np.empty(0, np.float32), np.empty(0, np.int64)
        return cls(np.empty((n_steps, 0)), np.empty(0), whole, numbers, numbers, whole)

    def take(self, series: np.ndarray) -> "Leaders":
        return Leaders(*(np.take(part, series, axis=-1) for part in self))


def leading(scan: Scan, index: np.ndarray, n_steps: int) -> np.ndarray:
    """Return the series that lead, in the order of their `index`.

    Whoever leads the whole panel also leads any part of it, so no chunking can change them.
    """
    overall = np.lexsort((index, -scan.largest))[:LEADERS_OVERALL]
    scoring = np.flatnonzero(scan.score)
    by_date = scoring[np.lexsort((index[scoring], -scan.score[scoring], scan.date[scoring]))]
    dates = scan.date[by_date]
    ranks = np.arange(len(dates)) - dates.searchsorted(dates)
    # Where there is no room for all, every date's first comes before any date's second.
    order = np.lexsort((index[by_date], -scan.score[by_date], ranks))
    order = order[ranks[order] < LEADERS_A_DATE][: max(LEADER_VALUES // n_steps, LEADERS_OVERALL)]
    chosen = np.union1d(overall, by_date[order])
    return np.asarray(chosen[np.argsort(index[chosen])])


def merged(parts: list[Leaders]) -> Leaders:
    pooled = Leaders(*(np.concatenate(own, axis=-1) for own in zip(*parts, strict=True)))
    scan = Scan(pooled.largest, pooled.score, pooled.date)
    return pooled.take(leading(scan, pooled.indices, len(pooled.values)))
