"""Sets of changes, as (change, 3) arrays of whole numbers in order of time."""

import numpy as np

START, DURATION, FORM = range(3)


def jumps_at(positions: np.ndarray) -> np.ndarray:
    """In the briefest form."""
    changes = np.zeros((len(positions), 3), np.int64)
    changes[:, START], changes[:, DURATION] = positions, 1
    return changes


def stops(changes: np.ndarray) -> np.ndarray:
    """The first step at the new level."""
    return changes[:, START] + changes[:, DURATION] - 1


def middles(changes: np.ndarray) -> np.ndarray:
    """The edge at which the norms see each change."""
    return changes[:, START] + changes[:, DURATION] // 2


def cuts_of(changes: np.ndarray) -> np.ndarray:
    """Every edge across which the mean moves."""
    return np.concatenate([np.empty(0, np.int64), *(a + np.arange(d) for a, d, _ in changes)])


def clear_of(changes: np.ndarray, others: np.ndarray, min_size: int) -> np.ndarray:
    """Whether each change leaves `min_size` steps between itself and all `others`."""
    before = stops(others) + min_size <= changes[:, START, None]
    after = stops(changes)[:, None] + min_size <= others[:, START]
    return np.asarray((before | after).all(axis=1))
