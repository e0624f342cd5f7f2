"""A short window slid along the whole panel, and what the sample shows of drift.

The scan needs no noise model: it compares each date with the others. Its sharp dates are kept out
of the first fit, or frequent changes would be taken for slow noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._tuning import SHARP, TRIM
from ..kernels import contrasts
from ..kernels.weights import with_rows
from ..model.fitting import NoiseFitter
from ..stats.contrast import Reductions
from ..stats.triples import triples_of
from .search import Search


class Scan(NamedTuple):
    triples: np.ndarray  # (side, edge, 3), with the shortest side and twice that
    norms: np.ndarray


def scan(panel: Reductions, n_dates: int, shortest: int) -> Scan:
    v, sides = np.arange(1, n_dates), np.array([[shortest], [2 * shortest]])
    triples = np.stack(
        np.broadcast_arrays(np.maximum(v - sides, 0), v, np.minimum(v + sides, n_dates)), -1
    )
    panel.announce("scanning")
    by_date = np.ascontiguousarray(triples.transpose(1, 0, 2)).reshape(-1, 3)
    return Scan(triples, panel.norms(by_date).reshape(-1, 2, 3).transpose(1, 0, 2))


def sharp_dates(scanned: Scan, min_size: int) -> np.ndarray:
    """The edges at which either norm stands out from most other dates, and from those nearby."""
    total, largest, present = np.moveaxis(scanned.norms, -1, 0)
    roots = np.sqrt(np.concatenate([total / np.maximum(present, 1), largest]))
    # The lower half of the dates gives the spread, as changes may crowd the upper.
    low, median = np.quantile(roots, [0.1587, 0.5], axis=1, keepdims=True)
    deviates = ((roots - median) / np.maximum(median - low, 1e-6 * median + 1e-30)).max(axis=0)
    deviates = deviates.astype(np.float32)  # equal stays equal
    peaks = deviates == maximum_filter1d(deviates, 2 * min_size - 1)
    return np.flatnonzero(peaks & (deviates > SHARP)) + 1


def crowded_dates(scanned: Scan, search: Search) -> int:
    """How many dates with a clear step of their own lie too close to another to be reported.

    Neighbours do not count: a spike has two such dates, and so may one gradual change.
    """
    first, second = (
        search.norm_scores(triples, np.ascontiguousarray(norms)).max(axis=1)
        for triples, norms in zip(*scanned, strict=True)
    )
    clear = np.flatnonzero(np.minimum(first, second) >= search.critical)
    closest = np.searchsorted(clear, clear + 1 + search.noise.contrast.parts)
    return int(np.count_nonzero(np.searchsorted(clear, clear + search.settings.min_size) > closest))


def drifting_share(fitter: NoiseFitter, edges: np.ndarray) -> float:
    """Of the sampled series: those whose segments' halves differ, and by much more than their
    quarters do. The ratio of the squares is 8 for a slope, and at most 1 for short memory."""
    long = np.flatnonzero(np.diff(edges) >= max(np.diff(edges).max() // 2, 8))[:16]
    if not len(long):
        return 0.0
    cuts = (edges[long, None] + np.diff(edges)[long, None] * np.arange(5) // 4).T
    triples = np.concatenate(
        [triples_of(*cuts[list(at)]) for at in ((0, 2, 4), (0, 1, 2), (2, 3, 4))]
    )
    placed = with_rows(triples, fitter.plain, fitter.steps[-1])
    squares = contrasts.cusums(fitter.block, fitter.unit, placed)[:, 0] ** 2
    halves, quarters = squares[: len(long)].mean(axis=0), squares[len(long) :].mean(axis=0)
    return float(np.mean((halves > TRIM**2) & (halves > TRIM * quarters)))
