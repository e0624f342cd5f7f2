"""*Tilts*: how far the series already move inside a segment, the way they go at its ends.

Slow noise that has been cut into steps tilts every segment towards the next. True steps tilt none,
whatever their size. So this measures the noise at lengths that no probe between cuts can reach.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..stats.triples import triples_of


class Tilt(NamedTuple):
    """A weighted sum of the covariances of pairs of CUSUMs."""

    covariance: float
    variance: float  # of that estimate
    lags: np.ndarray  # between the ends of the two CUSUMs' windows, in observed values
    coefficients: np.ndarray  # of the variance of a sum of each length, in its expectation


def tilt_between(
    edges: np.ndarray,
    cusums: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    size: np.ndarray,
    pairs: float,
) -> Tilt | None:
    """Each segment's halves are paired with the step at either end, over its own length. A tilt
    within its standard error is none.

    `cusums` is as for `Probes`, `size` as in `Dates`, and `pairs` as in `Noise`.
    """
    u, w = edges[:-1], edges[1:]
    halves = np.tile(triples_of(u, (u + w) // 2, w), (2, 1))
    ends = np.vstack([triples_of(2 * u - w, u, w), triples_of(u, w, 2 * w - u)]).clip(0, edges[-1])
    is_paired = (np.diff(halves) > 0).all(axis=1) & (np.diff(ends) > 0).all(axis=1)
    if np.count_nonzero(is_paired) < 2:
        return None
    halves, ends = halves[is_paired], ends[is_paired]
    (inside, present), (across, _) = cusums(halves), cusums(ends)
    present = np.maximum(present, 1)
    products, *squares = (
        (one * other).sum(axis=1, dtype=float) / present
        for one, other in ((inside, across), (inside, inside), (across, across))
    )
    variances = np.maximum(squares[0] * squares[1], 1e-30) * (1 / present + pairs)

    lags = abs(size[halves][:, :, None] - size[ends][:, None])
    coefficients = -_of_sums(size[halves])[:, :, None] * _of_sums(size[ends])[:, None] / 2
    # A random walk's sums vary as minus the cube of the lag. Each pair counts as it shows that.
    of_walk = -(coefficients * lags**3).sum(axis=(1, 2))
    weights = of_walk / variances / (of_walk**2 / variances).sum()
    covariance = weights @ products
    # What tilts only some segments, such as a change that has been missed, counts as error.
    scatter = weights**2 @ (products - of_walk * covariance) ** 2
    scatter /= max(1 - ((weights * of_walk) ** 2).sum(), 1e-6)  # for the mean that was fitted
    variance = max(weights**2 @ variances, scatter)
    if not covariance > variance**0.5:
        return None
    coefficients *= weights[:, None, None]
    return Tilt(covariance, variance, lags.ravel(), coefficients.ravel())


def _of_sums(triples: np.ndarray) -> np.ndarray:
    """Each CUSUM, as coefficients of the running sum at its three edges."""
    a, b = np.diff(triples).T
    return np.column_stack([1 / a, -1 / a - 1 / b, 1 / b]) * np.sqrt(a * b / (a + b))[:, None]
