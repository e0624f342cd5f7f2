"""*Probes*: balanced CUSUMs of a sample of series, with 1, 2, 4… dates on each side.

A probe that spans no change is a draw from the very distribution that the tests need.
"""

import inspect
from collections.abc import Callable

import numpy as np

from .._tuning import PROBES, SAMPLE_SERIES, SIGNIFICANT, TRIM
from ..stats.triples import triples_of
from .norms import lopsidedness


class Probes:
    """The probes of one length.

    `cusums` maps triples to a (triple, series) array, and to how many series have each.
    """

    def __init__(
        self,
        cusums: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        n_dates: int,
        n_series: int,
        length: int,
    ) -> None:
        span, self.length = n_dates - 2 * length, length
        most = max(PROBES * SAMPLE_SERIES // 4 // n_series, PROBES)  # a narrow panel needs more
        number = min(span // max(length // 2, 1) + 1, most)
        middles = length + (np.arange(number) * (span / max(number - 1, 1)) + 0.5).astype(int)
        self.triples = triples_of(middles - length, middles, middles + length)
        self.cusums, self.present = cusums(self.triples)
        self.squares = np.square(self.cusums)

    def clear_of(self, edges: np.ndarray) -> np.ndarray:
        """Whether each probe lies within one segment."""
        return edges[edges.searchsorted(self.triples[:, 0], "right")] >= self.triples[:, 2]

    def independent(self, which: np.ndarray) -> float:
        """How many probes without overlap those are worth, in degrees of freedom."""
        middles = self.triples[which, 1]
        spacing = (middles[1:] - middles[:-1]) / (1.5 * self.length)
        return float((len(middles) > 0) + np.minimum(spacing, 1).sum())

    def correlation(self) -> float:
        """The mean squared correlation of two series, from the probes' Gram matrix.

        Probes that are close enough to be dependent are not paired.
        """
        some = slice(None, None, max(len(self.cusums) // PROBES, 1))
        squares, middles = self.squares[some], self.triples[some, 1]
        lengths = squares.sum(axis=1, dtype=float)
        # Only outliers are shortened: rows of equal length would understate the correlation.
        factor = 1 / np.maximum(lengths, TRIM * np.median(lengths) + 1e-30)
        gram = (self.cusums[some] @ self.cusums[some].T).astype(float)
        own = (squares @ squares.T).astype(float)
        pairing = (np.abs(middles[:, None] - middles) >= 3 * self.length) * np.outer(factor, factor)
        possible = np.sum(pairing * (np.outer(lengths, lengths) - own))
        if possible <= 1e-6 * np.sum(pairing * own):
            return 0.0
        chance = 2 / (squares.shape[1] * len(squares))
        shared = np.sum(pairing * (gram**2 - own)) / possible
        return float(np.clip(shared - SIGNIFICANT * chance, 0, 1))


class SkewProbes:
    """One value against the next few. Unlike a balanced probe, that keeps the values' skew."""

    _AFTER = 4

    def __init__(
        self,
        cusums: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        shortest: Probes,
        n_dates: int,
    ) -> None:
        middles = shortest.triples[:, 1]
        middles = middles[(middles + self._AFTER <= n_dates) & (shortest.length == 1)]
        self._triples = triples_of(middles - 1, middles, middles + self._AFTER)
        self._moments = np.empty((3, 0))
        if len(middles):
            values, present = cusums(self._triples)
            squares = np.square(values)
            cubes = (squares * values).sum(axis=1, dtype=float)
            self._moments = np.array([present, squares.sum(axis=1, dtype=float), cubes])

    def of_values(self, edges: np.ndarray) -> float:
        """Between the `edges`, without its sign, and less what chance could give."""
        first, _, last = self._triples.T
        present, squares, cubes = self._moments[
            :, edges[edges.searchsorted(first, "right")] >= last
        ]
        if len(cubes) < 2 or not squares.sum() > 0:
            return 0.0
        error = np.sqrt(len(cubes)) * cubes.std(ddof=1)  # by date, since series may move together
        third = max(abs(cubes.sum()) - SIGNIFICANT * error, 0.0) / present.sum()
        skewness = third / (squares.sum() / present.sum()) ** 1.5
        return float(skewness / inspect.unwrap(lopsidedness)(1, self._AFTER))
