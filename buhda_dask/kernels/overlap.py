"""How much of a step a design leaves unexplained: 1 if none is shared, 0 if it repeats the step."""

import numpy as np


def _within_segments(design: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, ...]:
    """The segments' means, the design less those, and the inverse of its Gram matrix."""
    sizes = np.diff(edges)
    means = np.add.reduceat(design, edges[:-1]) / sizes[:, None]
    centred = design - np.repeat(means, sizes, axis=0)
    return means, centred, np.linalg.inv(centred.T @ centred + 1e-6 * np.eye(design.shape[1]))


def own_share_at_edges(design: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of the step at each inner edge, beside the others."""
    means, _, inverse = _within_segments(design, edges)
    jumps, sizes = np.diff(means, axis=0), np.diff(edges)
    weight = sizes[1:] * sizes[:-1] / (sizes[1:] + sizes[:-1])
    return np.asarray(1 / (1 + weight * ((jumps @ inverse) * jumps).sum(axis=1)))


def own_share_between(design: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Of one more step, just after each time."""
    _, centred, inverse = _within_segments(design, edges)
    sums, sizes = np.cumsum(centred, axis=0), np.diff(edges)
    left = np.arange(1, len(design) + 1) - np.repeat(edges[:-1], sizes)
    weight = left * (1 - left / np.repeat(sizes, sizes))
    return np.asarray(1 - ((sums @ inverse) * sums).sum(axis=1) / np.maximum(weight, 1e-9))
