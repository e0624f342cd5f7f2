"""Pruning by strength, many changes a round."""

from collections.abc import Callable

import numpy as np

from .panel import TIE, nearby, neighbours

Score = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""Maps triples, and those likely to be asked next, to one number each; larger is stronger."""


def _weaker(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a < b - 1e3 * TIE * (1 + np.abs(a))


def prune(edges: np.ndarray, score: Score, least: float, min_size: int) -> np.ndarray:
    """Remove edges until each scores at least `least` and no segment is under `min_size`.

    A round removes every failing edge that is weaker than its failing neighbours, so the rounds
    depend on how long the runs of failing edges are and not on how many there are.
    """
    while len(edges) > 2:
        triples = neighbours(edges)
        scores = score(triples, nearby(edges))
        short = np.diff(edges) < min_size
        failing = (scores < least) | short[:-1] | short[1:]
        if not failing.any():
            break
        # Of two edges too close together the weaker goes; beside an end there is no choice.
        scores[[0, -1]] = np.where(short[[0, -1]], -1e300, scores[[0, -1]])
        if len(scores) == 1:
            return edges[[0, -1]]
        left_first = ~_weaker(scores[1:], scores[:-1])
        ties = left_first & ~_weaker(scores[:-1], scores[1:])
        left_first[ties] = np.flatnonzero(ties) % 2 == 0  # or a flat run would go one a round
        rivals = failing[:-1] & failing[1:]
        waits = np.append(rivals & ~left_first, False) | np.append(False, rivals & left_first)
        edges = np.delete(edges, np.flatnonzero(failing & ~waits) + 1)
    return edges


def strongest(edges: np.ndarray, score: Score, most: int | None) -> np.ndarray:
    """Keep the `most` edges that are strongest between their present neighbours."""
    if most is None or len(edges) - 2 <= most:
        return edges
    triples = neighbours(edges)
    scores = score(triples, None).astype(np.float32)  # float32: equal stays equal
    return np.delete(edges, np.argsort(-scores, kind="stable")[most:] + 1)
