"""How fitting a season, trend or confounds changes the variance of a CUSUM."""

import numpy as np

from ..stats.triples import with_ends


def _prefix(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((1, *rows.shape[1:])), np.cumsum(rows, axis=0)])


class Leverage:
    """The variance factor for series whose `design` was fitted beside the means between `changes`.

    It is above 1 across those changes, where the fit's error adds to the contrast, and below 1
    inside a segment, where the fit has absorbed some noise. `share` is the part of the series
    observed at each step.
    """

    def __init__(self, design: np.ndarray, share: np.ndarray, changes: np.ndarray) -> None:
        edges = with_ends(changes, len(design))
        self._size = _prefix(share)
        self._design = _prefix(design * share[:, None])
        sizes = np.maximum(np.diff(self._size[edges]), 1e-9)
        means = np.diff(self._design[edges], axis=0) / sizes[:, None]
        within = design - np.repeat(means, np.diff(edges), axis=0)
        self._within = _prefix(within * share[:, None])
        gram = within.T @ (within * share[:, None])
        self._inverse = np.linalg.inv(gram + 1e-6 * np.eye(len(gram)))

    def __call__(self, triples: np.ndarray) -> np.ndarray:
        u, v, w = triples.T
        a = np.maximum(self._size[v] - self._size[u], 1e-9)[:, None]
        b = np.maximum(self._size[w] - self._size[v], 1e-9)[:, None]
        whole, within = (
            np.sqrt(a * b / (a + b)) * ((sums[v] - sums[u]) / a - (sums[w] - sums[v]) / b)
            for sums in (self._design, self._within)
        )
        factor = 1 + np.sum((whole @ self._inverse) * (whole - 2 * within), axis=1)
        return np.maximum(factor, 0.25)
