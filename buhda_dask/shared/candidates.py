"""The steps that the L2 test is given: the tree's large splits, each moved to its best place."""

import numpy as np

from ..stats.pruning import eliminate, prune
from ..stats.tree import Tree
from ..stats.triples import neighbours
from .spectrum import Spectra

_PROPOSING = 2.0  # the gain in log likelihood, under white noise, of a node that is a candidate
_DATES_A_CANDIDATE = 5  # with fewer, nothing would be left from which to fit the noise


def candidates_of(
    tree: Tree, spectra: Spectra, fixed: np.ndarray, cost: float, min_size: int
) -> np.ndarray:
    """Return the tree's splits that white noise would not explain, each moved to its best place.

    All count the pooled dates. The `fixed` edges are the ends and the joins, and are not returned.
    """

    def evidence(triples: np.ndarray) -> np.ndarray:
        return spectra.evidence(spectra.cusums.energies(triples) / spectra.usual_energy)

    def score(edges: np.ndarray) -> np.ndarray:
        return evidence(neighbours(edges))

    edges = np.union1d(fixed, tree.triples[evidence(tree.triples) > _PROPOSING, 1])
    edges = _moved(prune(edges, score, _PROPOSING + 1, 1, fixed), spectra, fixed, min_size)
    edges = prune(edges, score, cost - _PROPOSING, 1, fixed)
    edges = eliminate(edges, score, max(fixed[-1] // _DATES_A_CANDIDATE - len(fixed), 1), fixed)
    return np.setdiff1d(_moved(edges, spectra, fixed, min(min_size, 2)), fixed)


def _moved(edges: np.ndarray, spectra: Spectra, fixed: np.ndarray, min_size: int) -> np.ndarray:
    """Move every other edge to the best place between its neighbours, and then the rest."""
    edges, is_fixed = edges.copy(), np.isin(edges, fixed)
    for k in (*range(1, len(edges) - 1, 2), *range(2, len(edges) - 1, 2)):
        first = edges[k - 1] + (1 if is_fixed[k - 1] else min_size)
        splits = np.arange(first, edges[k + 1] - (1 if is_fixed[k + 1] else min_size) + 1)
        if len(splits) and not is_fixed[k]:
            edges[k] = spectra.cusums.best_split(edges[k - 1], edges[k + 1], splits)
    return edges
