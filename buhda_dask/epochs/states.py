"""Epochs that are alike, by Ward's clustering: each merge loses as little as it can."""

from typing import NamedTuple

import numpy as np


class Merges(NamedTuple):
    """Row k is after k merges."""

    losses: np.ndarray  # the share of the variation that they lose together
    states: np.ndarray  # (merges, epoch): the first epoch of each epoch's state

    def numbers(self, row: int) -> np.ndarray:
        """Return each epoch's state, counted from 0 in order of appearance."""
        return np.asarray(np.unique(self.states[row], return_inverse=True)[1])


def merges_of(values: np.ndarray, edges: np.ndarray, are_apart: np.ndarray) -> Merges:
    """Cluster the epochs of (date, series) `values`, whose squares add up to 1.

    Args:
        edges: Of the epochs, with the two ends.
        are_apart: For each inner edge, whether its two epochs must stay in different states.
    """
    sizes = np.diff(edges).astype(float)
    means = np.add.reduceat(values, edges[:-1]) / sizes[:, None]
    products = means @ means.T
    distances = np.diag(products) + np.diag(products)[:, None] - 2 * products
    costs = distances.clip(0) / (1 / sizes + 1 / sizes[:, None])
    barred = np.eye(len(sizes), dtype=bool) | np.diag(are_apart, 1) | np.diag(are_apart, -1)
    losses = [0.0]
    states = [np.arange(len(sizes))]
    while not barred.all():
        first, second = divmod(int(np.where(barred, np.inf, costs).argmin()), len(sizes))
        first, second = min(first, second), max(first, second)
        loss = costs[first, second]
        losses.append(losses[-1] + loss)
        states.append(np.where(states[-1] == second, first, states[-1]))
        # Lance and Williams's update.
        merged = (sizes + sizes[first]) * costs[first] + (sizes + sizes[second]) * costs[second]
        sizes_before = sizes.copy()
        sizes[first] = sizes[first] + sizes[second]
        costs[first] = costs[:, first] = (merged - sizes_before * loss) / (
            sizes_before + sizes[first]
        )
        barred[first] = barred[:, first] = barred[first] | barred[second]
        barred[second] = barred[:, second] = True
    return Merges(np.array(losses), np.array(states))
