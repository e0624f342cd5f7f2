"""Cuts that pay in one leader, though it is too small a part of the panel to count in its sum."""

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from .._tuning import EPOCH_CHANCE, LEADERS_OVERALL
from .gains import Standardised
from .price import Noise, Price, autocorrelation_time, autocorrelations
from .search import Mixture

_AT_ONCE = 4  # cuts that a leader tries together, since each looks like smooth noise to the others


class Leaders:
    """The series with the largest CUSUMs. All places count the dates."""

    def __init__(
        self, series: Standardised, n_series: int, min_size: int, least_time: float
    ) -> None:
        """`least_time` is the shortest autocorrelation time that their noise may have."""
        self._series = series
        self._min_size = min_size
        self._least_time = least_time
        self._dates = np.arange(len(series.values))
        self._chance = chdtri(1, EPOCH_CHANCE / len(self._dates) / n_series)

    def _gains(self, series: Standardised, edges: np.ndarray) -> np.ndarray:
        """Return the (date, series) gain of a further cut, as a share of the series' variation."""
        weights = np.broadcast_to(series.weights, series.values.shape)
        sums, counts = (
            np.pad(part.cumsum(axis=0), ((1, 0), (0, 0)))
            for part in (series.less_means(edges).values * weights, weights)
        )
        starts, stops = (ends.repeat(np.diff(edges)) for ends in (edges[:-1], edges[1:]))
        before, after = counts[:-1] - counts[starts], counts[stops] - counts[:-1]
        is_allowed = np.minimum(before, after) > 1e-9 * counts[-1]
        is_allowed &= (
            np.minimum(self._dates - starts, stops - self._dates)[:, None] >= self._min_size
        )
        gains = sums[:-1] ** 2 * (before + after) / np.where(is_allowed, before * after, np.inf)
        return np.asarray(gains / (series.values**2 * weights).sum(axis=0))

    def evidence(self, edges: np.ndarray) -> np.ndarray:
        """Return what the leaders gain beyond chance by a further cut on each date."""
        squares = len(self._dates) * self._gains(self._series, edges)
        return np.asarray((squares - self._chance * self._least_time / 2).clip(0).sum(axis=1))

    def with_own_cuts(self, edges: np.ndarray) -> np.ndarray:
        """Return the `edges`, and the further cuts that some leader pays for alone."""
        series = _normal_scores(self._series)
        n_refused = 0
        while n_refused < LEADERS_OVERALL:
            left = np.square(series.less_means(edges).weighted).sum(axis=0)
            left /= np.square(series.weighted).sum(axis=0)
            squares = len(self._dates) * self._gains(series, edges).max(axis=0) / (left + 1e-9)
            order = np.argsort(-squares.astype(np.float32), kind="stable")
            order = order[squares[order] > self._chance / 2]
            if not len(order):
                break
            more = self._paid_for(series.take(order[:1]).rescaled(), edges)
            is_refused = len(more) == len(edges)
            edges = more
            n_refused = n_refused + is_refused
            if not len(order[is_refused:]):
                break
            series = series.take(order[is_refused:])
        return edges

    def _paid_for(self, own: Standardised, edges: np.ndarray) -> np.ndarray:
        """A leader has the price of a lone series. But it was chosen among many, so chance gives it
        more, and the more so the smoother its residuals are."""
        whole = autocorrelations(own.weighted)
        best = edges
        best_gain = 0.0
        first_left = np.square(own.less_means(edges).weighted).sum()
        for count in range(1, _AT_ONCE + 1):
            gains = self._gains(own, edges)[:, 0]
            if not gains.any():
                break
            edges = np.union1d(edges, gains.argmax())
            residuals = own.less_means(edges).weighted
            time = max(autocorrelation_time(autocorrelations(residuals)), self._least_time)
            noise = Noise(
                len(gains), autocorrelation_time(whole), max(whole[1], 0), self._chance * time
            )
            counts, lefts = np.array([0, count]), np.array([first_left, np.square(residuals).sum()])
            before, after = Price.of(noise, False, 1).criterion(lefts, counts, counts + 1)
            if before - after > best_gain:
                best = edges
                best_gain = before - after
        return best


def moved(
    edges: np.ndarray,
    fixed: np.ndarray,
    mixture: Mixture,
    leaders: list[Leaders],
    n_series: int,
    min_size: int,
) -> np.ndarray:
    """Move each cut to where the panel and the leaders of all derived panels like it best.

    Each counts by what it gains beyond chance. So a leader dates a change that is its own.
    """
    edges = edges.copy()
    cuts = np.flatnonzero(~np.isin(edges, fixed))
    for some in (cuts[cuts % 2 == 0], cuts[cuts % 2 == 1]):
        of_leaders = np.sum([own.evidence(np.delete(edges, some)) for own in leaders], axis=0)
        for k in some:
            places = np.arange(edges[k - 1] + min_size, edges[k + 1] - min_size + 1)
            if len(places):
                triples = np.column_stack(np.broadcast_arrays(edges[k - 1], places, edges[k + 1]))
                ratios = edges[-1] * mixture.gains(triples)
                of_panel = n_series * ratios * max(1 - 1 / ratios.max(), 0.01)
                edges[k] = places[(of_panel + of_leaders[places]).astype(np.float32).argmax()]
    return edges


def _normal_scores(series: Standardised) -> Standardised:
    """Replace values by the normal quantiles of their ranks, so that no tail is heavy."""
    seen = np.broadcast_to(series.weights > 0, series.values.shape)
    ranks = pd.DataFrame(np.where(seen, series.values, np.nan)).rank().to_numpy()
    scores = ndtri(np.where(seen, ranks / (seen.sum(axis=0) + 1), 0.5))
    return series._replace(values=scores).rescaled()
