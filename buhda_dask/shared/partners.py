"""Which series took part in a change of correlation, told without any pair of them.

The change of the covariance matrix has a leading eigenvector. The series add up in its direction to
one *partner*. A series took part if its product with that partner changed.
"""

import numpy as np

from ..summary.products import binned
from ..summary.summary import Summary

_ITERATIONS = 20  # of the power method. A rough direction is enough


def leading_scores_of(
    summary: Summary, bins: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Return a (2, step) array for each change, over the two segments beside it.

    Its first row is the partner. Its second times a series is that series' weight in the partner.
    """
    if summary.products.gram.size:
        steps = np.flatnonzero(summary.survey.observed)
        roots = summary.products.root(bins, np.flatnonzero(binned(summary.survey.observed, bins)))
    else:
        steps = np.arange(edges[-1])
        roots = np.nan_to_num(summary.products.columns).astype(float)
    partners = []
    for start, middle, stop in zip(edges, edges[1:], edges[2:], strict=False):
        rows = np.flatnonzero((start <= steps) & (steps < stop))
        is_after = steps[rows] >= middle
        own = roots[rows]
        contrast = np.where(is_after, 1 / max(is_after.sum(), 1), -1 / max((~is_after).sum(), 1))
        partner = np.cos(np.arange(len(rows)))
        for _ in range(_ITERATIONS):
            combination = contrast * partner
            combination /= np.linalg.norm(combination @ own) + 1e-300
            partner = own @ (combination @ own)
        partners.append(np.zeros((2, stop - start)))
        partners[-1][:, steps[rows] - start] = partner, combination
    return tuple(partners)


def took_part(
    features: np.ndarray, edges: np.ndarray, partners: tuple[np.ndarray, ...], levels: np.ndarray
) -> np.ndarray:
    """Return the (change, series) mask for a block's (step, series) features, with NaN in gaps."""
    seen = np.isfinite(features)
    values = np.nan_to_num(features).astype(float)
    values /= np.sqrt(np.square(values).sum(axis=0) / seen.sum(axis=0).clip(1)).clip(1e-30)
    out = np.zeros((len(partners), values.shape[1]), bool)
    for k, (partner, combination) in enumerate(partners):
        window = slice(edges[k], edges[k + 2])
        split = edges[k + 1] - edges[k]
        own = values[window]
        counted = seen[window] & (partner != 0)[:, None]
        others = partner[:, None] - own * (combination @ own)
        sides = zip(np.split(own * others, [split]), np.split(counted, [split]), strict=True)
        (before, one), (after, other) = (_mean_and_error(*side) for side in sides)
        out[k] = (after - before) ** 2 > levels[k] * (one + other)
    return out


def _mean_and_error(values: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each series' mean, and that mean's variance under AR(1) noise."""
    counts = seen.sum(axis=0).clip(1)
    means = (values * seen).sum(axis=0) / counts
    residuals = (values - means) * seen
    squares = np.square(residuals).sum(axis=0) + 1e-300
    memory = ((residuals[1:] * residuals[:-1]).sum(axis=0) / squares).clip(0, 0.9)
    errors = squares / counts**2 * (1 + memory) / (1 - memory)
    return means, np.where(counts > 4, errors, np.inf)
