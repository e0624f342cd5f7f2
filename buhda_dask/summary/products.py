"""Sums of products over series: the Gram matrix over time, or a few series that stand for it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky

from .._tuning import NARROW_VALUES


class Products(NamedTuple):
    """Each series is in one of the two arrays."""

    gram: np.ndarray  # (bin, bin); empty if it holds no series
    columns: np.ndarray  # (step, series), with NaN in gaps

    def concentration(self) -> float:
        """Return the sum of the eigenvalues' squared shares: 1 if all the series move as one."""
        if self.gram.size:
            return float(np.square(self.gram).sum() / np.trace(self.gram) ** 2)
        columns = np.nan_to_num(self.columns)
        return float(np.square(columns.T @ columns).sum() / np.square(columns).sum() ** 2)

    def root(self, bins: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return (row, column) values whose Gram matrix is this one's, at those of its rows."""
        if not self.gram.size:
            return binned(np.nan_to_num(self.columns), bins)[rows].astype(float)
        gram = self.gram[np.ix_(rows, rows)]
        gram[np.diag_indices(len(rows))] += 1e-5 * np.trace(gram) / len(rows)  # for rounding
        return np.asarray(cholesky(gram, lower=True, overwrite_a=True, check_finite=False))


class Accumulator:
    """Takes series a tile at a time, of which there will be at most `n_series`."""

    def __init__(self, n_steps: int, n_series: int, bins: np.ndarray) -> None:
        self._bins = bins
        self._keeps_columns = _is_narrow(n_steps, n_series, len(bins))
        self._gram = np.empty((0, 0))
        self._columns = [np.empty((n_steps, 0), np.float32)]

    def add(self, values: np.ndarray, seen: np.ndarray) -> None:
        """Both are (step, series), and `values` has 0 in gaps."""
        if self._keeps_columns:
            self._columns.append(np.where(seen, values, np.float32(np.nan)))
        elif self._gram.size:
            self._gram += _gram_of(values, self._bins)
        else:
            self._gram = _gram_of(values, self._bins).astype(float)

    def products(self) -> Products:
        return Products(self._gram, np.hstack(self._columns))


def _is_narrow(n_steps: int, n_series: int, n_bins: int) -> bool:
    """Whether so many series are kept as they are, which is exact and takes little room."""
    return n_series <= n_bins and n_steps * n_series <= NARROW_VALUES


def binned(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the sums along the first axis, from each of `bins` to the next."""
    return values if len(bins) == len(values) else np.add.reduceat(values, bins)


def _gram_of(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """NumPy's product frees the GIL, which SciPy's `ssyrk` holds."""
    sums = binned(values, bins)
    return np.asarray(sums @ sums.T)


def added_products(parts: list[Products], bins: np.ndarray) -> Products:
    """Add the blocks' products. Columns stay as they are for as long as the panel is narrow."""
    grams = [part.gram for part in parts if part.gram.size]
    columns = np.hstack([part.columns for part in parts])
    if columns.size and (grams or not _is_narrow(len(columns), columns.shape[1], len(bins))):
        grams.append(_gram_of(np.nan_to_num(columns), bins))
        columns = columns[:, :0].copy()
    return Products(sum(grams[1:], grams[0].astype(float)) if grams else np.empty((0, 0)), columns)
