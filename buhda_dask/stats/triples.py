"""Triples and edges.

A triple (u, v, w) compares steps u:v with steps v:w. Batches are (k, 3) arrays of int64.
"""

from collections.abc import Callable

import numpy as np

# Statistics closer than this, relatively, are equal: partial sums differ in their last bits
# between chunkings, and integer data has exact ties.
TIE = 1e-10

Measure = Callable[[np.ndarray, np.ndarray | None], np.ndarray]
"""Maps triples, and those likely to be asked next, to rows that begin with L2 and L∞."""


def triples_of(u: np.ndarray, v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return the (triple, 3) array that compares steps u:v with v:w."""
    triples = np.empty((len(v), 3), np.int64)
    triples[:, 0] = u
    triples[:, 1] = v
    triples[:, 2] = w
    return triples


def neighbours(edges: np.ndarray) -> np.ndarray:
    """The triple of each inner edge with the edges on either side."""
    return triples_of(edges[:-2], edges[1:-1], edges[2:])


def with_ends(changes: np.ndarray, n_steps: int) -> np.ndarray:
    """Return the segments' edges: 0, the changes, and `n_steps`."""
    edges = np.empty(len(changes) + 2, np.int64)
    edges[0] = 0
    edges[1:-1] = changes
    edges[-1] = n_steps
    return edges


def nearby(edges: np.ndarray) -> np.ndarray:
    """The triples that pruning needs once an edge loses a neighbour on one side or both."""
    padded = np.concatenate([edges[:1], edges, edges[-1:]])
    v = edges[1:-1]
    left = padded[:-4]
    right = padded[4:]
    return np.concatenate(
        [
            triples_of(left, v, edges[2:]),
            triples_of(edges[:-2], v, right),
            triples_of(left, v, right),
        ]
    )
