"""A panel's epochs: the best count of the least-squares path, with all that `detect` finds."""

from typing import NamedTuple

import numpy as np

from ..stats.settings import Settings
from ..stats.triples import neighbours
from .choosing import FIRST_MOST, Price
from .gains import Standardised
from .partitions import Path, best_beside, best_path, most_candidates

_MOST_CHANGES = 256  # in a path, unless more are asked for


class Epochs(NamedTuple):
    edges: np.ndarray
    explained: np.ndarray  # by each inner edge
    path: Path


def epochs_of(
    series: Standardised,
    price: Price,
    fixed: np.ndarray,
    significant: np.ndarray,
    settings: Settings,
) -> Epochs:
    """The `significant` edges come strongest first.

    Those may lie in too few series to count in a sum of squares.
    """
    asked, min_size = settings.n_changes, settings.min_size
    most = max(FIRST_MOST, asked or 0, min(len(significant), _MOST_CHANGES))
    gains, room = series.gains(), most_candidates(series.values.shape[1])
    while True:
        path = best_path(gains, significant, fixed, min_size, most, room)
        count = int(price.criterion(path).argmin())
        if 4 * count <= 3 * most or most >= _MOST_CHANGES:
            break
        most *= 2
    edges = path.edges[min(count if asked is None else asked, len(path.edges) - 1)]
    if asked is None and not np.isin(significant, edges).all():
        kept, least = np.union1d(fixed, significant), price.as_gain(path.explained[count])
        edges = best_beside(gains, path.candidates(room), kept, min_size, least)
    if settings.max_changes is not None and len(edges) - len(fixed) > settings.max_changes:
        edges = path.edges[min(settings.max_changes, len(path.edges) - 1)]
    return Epochs(edges, gains(neighbours(edges)) if len(edges) > 2 else np.empty(0), path)
