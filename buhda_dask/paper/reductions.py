"""The seam between the procedure and the data: triples go down, and reductions come up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import contrasts


class Question(NamedTuple):
    name: str  # in checkpoints
    answer: Callable[..., np.ndarray]  # of a block's sums, triples and more
    combine: Callable[[list[np.ndarray]], np.ndarray]  # the blocks' answers


def _add(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0].copy())


def _add_norms(parts: list[np.ndarray]) -> np.ndarray:
    whole = _add(parts)
    whole[:, 1] = np.max([part[:, 1] for part in parts], axis=0)
    return whole


NORMS = Question("norms", contrasts.norms, _add_norms)
EXCEEDANCES = Question("exceedances", contrasts.exceedances, _add)

Ask = Callable[..., np.ndarray]
"""Takes a `Question`, triples and its other arguments, and gives the whole panel's answer."""


def _keys(triples: np.ndarray) -> np.ndarray:
    # Complex numbers sort by both parts, and hold three indices exactly.
    return triples[:, 0] * 2.0**25 + triples[:, 1] + 1j * triples[:, 2]


class Reductions:
    """A panel, as the statistics see it. Each call that is not remembered is one pass.

    With `remember`, each triple is measured once, and likely ones ride along in the same pass.
    """

    def __init__(self, ask: Ask, announce: Callable[[str], None], remember: bool) -> None:
        self.ask = ask
        self.announce = announce
        self._remember = remember
        self._known = np.array([np.inf], complex)
        self._rows = np.zeros((1, 3))

    def _unknown(self, keys: np.ndarray) -> np.ndarray:
        return self._known[np.searchsorted(self._known, keys)] != keys

    def norms(self, triples: np.ndarray, likely: Any = None) -> np.ndarray:
        """A row a triple: the sum of squared CUSUMs, the largest, and how many there are.

        `likely` is triples that may be asked next, or a function that gives them.
        """
        if not self._remember:
            return self.ask(NORMS, triples)
        keys = _keys(triples)
        if self._unknown(keys).any():
            likely = likely() if callable(likely) else likely
            batch = triples if likely is None else np.concatenate([triples, likely])
            new, first = np.unique(_keys(batch), return_index=True)
            new, first = new[self._unknown(new)], first[self._unknown(new)]
            # In the order of their middles, neighbouring triples share rows of the prefix sums.
            order = np.argsort(batch[first, 1], kind="stable")
            rows = np.empty((len(new), 3))
            rows[order] = self.ask(NORMS, batch[first[order]])
            at = np.searchsorted(self._known, new)
            self._known = np.insert(self._known, at, new)
            self._rows = np.insert(self._rows, at, rows, axis=0)
        return self._rows[np.searchsorted(self._known, keys)]
