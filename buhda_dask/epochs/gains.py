"""What a split gains, as a share of each series' variation, summed over the series."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from .._jit import helper, kernel
from ..summary.pooled import Pooled
from ..summary.summary import Summary

Gains = Callable[[np.ndarray], np.ndarray]
"""For each triple, the share of the panel's variation that is explained by splitting it."""


class Standardised(NamedTuple):
    """Series with the panel's least squares. Each array is (date, series)."""

    values: np.ndarray  # NaN in gaps
    weights: np.ndarray  # so that the weighted squares of all the series add up to 1
    clock: np.ndarray | None  # (date), if segments have slopes

    @classmethod
    def of_columns(cls, columns: np.ndarray, clock: np.ndarray | None) -> "Standardised":
        """`columns` have a mean of 0 and a variance of 1."""
        seen = np.isfinite(columns)
        return cls(columns.astype(float), seen / seen.sum(axis=0) / seen.shape[1], clock)

    @classmethod
    def of_gram(cls, summary: Summary, pooled: Pooled, clock: np.ndarray | None) -> "Standardised":
        """The root of the Gram matrix is turned, so that each column is like the others."""
        values = dct(pooled.values, axis=1, norm="ortho")
        weights = pooled.shares / (pooled.shares.sum() * summary.survey.used)
        return cls(values, weights[:, None] + np.zeros_like(values), clock)

    def beside(self, design: np.ndarray, edges: np.ndarray) -> "Standardised":
        """Fit the (date, column) design again beside those edges, so that it cannot echo a step."""
        levels = np.eye(len(edges) - 1).repeat(np.diff(edges), axis=0)
        lines = levels[:, :0] if self.clock is None else levels * self.clock[:, None]
        roots = np.sqrt(self.weights.mean(axis=1, keepdims=True))
        columns = np.hstack([design, levels, lines]) * roots
        sizes = np.linalg.lstsq(columns, np.nan_to_num(self.values) * roots, rcond=1e-6)[0]
        return self._replace(values=self.values - design @ sizes[: design.shape[1]])

    def gains(self) -> Gains:
        weighted = np.nan_to_num(self.values) * self.weights
        terms = [self.weights, weighted]
        if self.clock is not None:
            time = self.clock[:, None]
            terms += [self.weights * time, self.weights * time**2, weighted * time]
        sums = np.zeros((len(terms), len(weighted) + 1, weighted.shape[1]))
        np.cumsum(terms, axis=1, out=sums[:, 1:])

        def of_triples(triples: np.ndarray) -> np.ndarray:
            out = np.empty(len(triples))
            _gains(sums, np.ascontiguousarray(triples), out)
            return out

        return of_triples


@helper
def _explained(sums: np.ndarray, start: int, stop: int) -> float:
    """Return the sum of squares that each series' level, or line, explains in one segment."""
    total = 0.0
    for j in range(sums.shape[2]):
        weight = max(sums[0, stop, j] - sums[0, start, j], 1e-100)
        value = sums[1, stop, j] - sums[1, start, j]
        total += value * value / weight
        if len(sums) > 2:
            time = sums[2, stop, j] - sums[2, start, j]
            spread = sums[3, stop, j] - sums[3, start, j] - time * time / weight
            product = sums[4, stop, j] - sums[4, start, j] - time * value / weight
            total += product * product / spread if spread > 1e-4 * weight else 0.0
    return total


@kernel
def _gains(sums: np.ndarray, triples: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(triples)):
        u, v, w = triples[i, 0], triples[i, 1], triples[i, 2]
        out[i] = _explained(sums, u, v) + _explained(sums, v, w) - _explained(sums, u, w)
