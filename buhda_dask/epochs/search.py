"""A panel's epochs: the best count of the least-squares path, with all that `detect` finds."""

from typing import NamedTuple

import numpy as np

from ..stats.settings import Settings
from ..stats.triples import neighbours
from .choosing import FIRST_MOST, price_of
from .gains import Gains, Sampled
from .partitions import Path, best_among, best_beside, best_path, most_candidates, tabled

_FEWEST_CANDIDATES = 24  # of a wide panel: their table costs a third of what the tree does
_MOST_CHANGES = 256  # in a path, unless more are asked for


class Epochs(NamedTuple):
    edges: np.ndarray
    explained: np.ndarray  # by each inner edge
    path: Path


def epochs_of(
    panel: Gains | None,
    sample: Sampled,
    n_series: int,
    fixed: np.ndarray,
    significant: np.ndarray,
    settings: Settings,
) -> Epochs:
    """Without a `panel`, the sample is all of it. The `significant` edges come strongest first.

    Those may lie in too few series to count in a sum of squares, or for the sample to show.
    """
    price, asked, min_size = price_of(sample, n_series), settings.n_changes, settings.min_size
    most = max(FIRST_MOST, asked or 0, min(len(significant), _MOST_CHANGES))
    gains, room = sample.gains(), most_candidates(sample.values.shape[1])
    while True:
        path = best_path(gains, significant, fixed, min_size, most, room)
        count = int(price.criterion(path).argmin())
        if 4 * count <= 3 * most or most >= _MOST_CHANGES:
            break
        most *= 2
    candidates = path.candidates(room)
    if panel is not None:
        wanted, affordable = (
            path.edges[min(asked or count, len(path.edges) - 1)],
            most_candidates(n_series),
        )
        number = max(_FEWEST_CANDIDATES, 2 * len(wanted), affordable * (asked is not None))
        candidates = np.arange(fixed[-1]) if affordable >= fixed[-1] else candidates[:number]
        candidates = np.unique(np.concatenate([candidates, wanted, significant[:room]]))
        gains = tabled(panel, candidates)
        path = best_among(gains, candidates, fixed, min_size, most)
        count = int(price.criterion(path).argmin())
    edges = path.edges[min(count if asked is None else asked, len(path.edges) - 1)]
    if asked is None and not np.isin(significant, edges).all():
        kept, least = np.union1d(fixed, significant), price.as_gain(path.explained[count])
        gains = gains if panel is None or len(significant) <= room else panel
        edges = best_beside(gains, candidates, kept, min_size, least)
    if settings.max_changes is not None and len(edges) - len(fixed) > settings.max_changes:
        edges = path.edges[min(settings.max_changes, len(path.edges) - 1)]
    return Epochs(edges, gains(neighbours(edges)) if len(edges) > 2 else np.empty(0), path)
