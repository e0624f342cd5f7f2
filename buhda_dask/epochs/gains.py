"""Standardised series, and what a split of them gains as a share of their variation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.fft import dct

from .._jit import helper, kernel
from .._tuning import GRAM_DATES

Gains = Callable[[np.ndarray], np.ndarray]
"""For each triple, the share of the panel's variation that is explained by splitting it."""


class Standardised(NamedTuple):
    """Series that give every partition the panel's sum of squares, scaled to a total of 1."""

    values: np.ndarray  # (date, series), with a mean of 0, and 0 in gaps
    weights: np.ndarray  # (date, series), or one column for all
    clock: np.ndarray | None  # (date), if segments have slopes

    @classmethod
    def of_columns(cls, columns: np.ndarray, clock: np.ndarray | None) -> "Standardised":
        """`columns` are (date, series), with a variance of 1 and NaN in gaps."""
        seen = np.isfinite(columns)
        weights = np.ones((len(seen), 1)) if seen.all() else seen / seen.sum(axis=0).clip(1)
        return cls(np.nan_to_num(columns).astype(float), weights, clock).rescaled()

    @classmethod
    def of_root(
        cls, root: np.ndarray, shares: np.ndarray, clock: np.ndarray | None
    ) -> "Standardised":
        """A cosine transform keeps the root's Gram matrix, and evens out its columns' variances."""
        return cls(dct(root, axis=1, norm="ortho"), shares[:, None], clock).rescaled()

    def rescaled(self) -> "Standardised":
        counts = np.maximum(self.weights.sum(axis=0), 1e-300)
        means = (self.values * self.weights).sum(axis=0) / counts
        values = (self.values - means) * (self.weights > 0)
        total = max(float((values**2 * self.weights).sum()), 1e-300)
        return self._replace(values=values, weights=self.weights / total)

    @property
    def weighted(self) -> np.ndarray:
        """The values, scaled so that their plain squares add up to 1."""
        return np.asarray(self.values * np.sqrt(self.weights))

    @property
    def has_products(self) -> bool:
        """Whether the gains follow from the Gram matrix, and so take no sum over the series."""
        return self.clock is None and self.weights.shape[1] == 1 and len(self.values) <= GRAM_DATES

    def take(self, series: np.ndarray) -> "Standardised":
        weights = self.weights if self.weights.shape[1] == 1 else self.weights[:, series]
        return self._replace(values=self.values[:, series], weights=weights)

    def less_means(self, edges: np.ndarray) -> "Standardised":
        """Return the series less their means between the `edges`, which include the two ends."""
        sums = np.add.reduceat(self.values * self.weights, edges[:-1])
        means = sums / np.maximum(np.add.reduceat(self.weights, edges[:-1]), 1e-300)
        values = (self.values - means.repeat(np.diff(edges), axis=0)) * (self.weights > 0)
        return self._replace(values=values)

    def beside(self, design: np.ndarray, edges: np.ndarray) -> "Standardised":
        """Fit the (date, column) design again beside those edges, so that it cannot echo a step."""
        weights = self.weights.mean(axis=1, keepdims=True)
        within = Standardised(design, weights, None).less_means(edges).values
        if self.clock is not None:
            time = Standardised(self.clock[:, None], weights, None).less_means(edges).values
            products, squares = (
                np.add.reduceat(x * time * weights, edges[:-1]) for x in (within, time)
            )
            within -= time * (products / np.maximum(squares, 1e-300)).repeat(np.diff(edges), axis=0)
        roots = np.sqrt(weights / weights.sum())
        # What the segments nearly explain, such as a run's level, stays as it was first fitted.
        basis, sizes, turn = np.linalg.svd(within * roots, full_matrices=False)
        inverse = turn.T * np.where(sizes > 1e-3, 1 / sizes.clip(1e-3), 0) @ basis.T
        return self._replace(
            values=self.values - design @ (inverse @ (self.values * roots))
        ).rescaled()

    def gains(self) -> Gains:
        if self.has_products:
            return self._gains_by_products()
        weights = np.broadcast_to(self.weights, self.values.shape)
        sums = np.zeros((2 if self.clock is None else 5, len(weights) + 1, weights.shape[1]))
        np.cumsum(weights, axis=0, out=sums[0, 1:])
        np.cumsum(self.values * weights, axis=0, out=sums[1, 1:])
        if self.clock is not None:
            time = self.clock[:, None]
            np.cumsum(weights * time, axis=0, out=sums[2, 1:])
            np.cumsum(weights * time**2, axis=0, out=sums[3, 1:])
            np.cumsum(self.values * weights * time, axis=0, out=sums[4, 1:])

        def of_triples(triples: np.ndarray) -> np.ndarray:
            out = np.empty(len(triples))
            _gains(sums, np.ascontiguousarray(triples), out)
            return out

        return of_triples

    def _gains_by_products(self) -> Gains:
        sums = np.pad((self.values * self.weights).cumsum(axis=0), ((1, 0), (0, 0)))
        products = sums @ sums.T
        counts = np.append(0, self.weights.cumsum())
        squares = np.diag(products)
        explained = squares + squares[:, None] - 2 * products
        explained /= np.maximum(counts - counts[:, None], 1e-9 * counts[-1])

        def of_triples(triples: np.ndarray) -> np.ndarray:
            u, v, w = triples.T
            return np.asarray(explained[u, v] + explained[v, w] - explained[u, w])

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
