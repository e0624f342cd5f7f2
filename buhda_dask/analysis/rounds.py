"""The method's `Panel`, over blocks."""

from collections.abc import Callable

import numpy as np

from ..blocks import contrasts
from ..engine.pool import Ask


def _keys(triples: np.ndarray) -> np.ndarray:
    # Complex numbers sort by both parts, and hold three indices exactly.
    return triples[:, 0] * 2.0**25 + triples[:, 1] + 1j * triples[:, 2]


class Rounds:
    """`steps` maps the method's edges to the panel's, where empty dates have been dropped.

    With `remember`, each triple is measured once, and likely ones ride along in the same round.
    """

    def __init__(
        self,
        ask: Ask,
        announce: Callable[[str], None],
        steps: np.ndarray | None = None,
        remember: bool = False,
    ) -> None:
        self._ask, self.announce, self._steps, self._remember = ask, announce, steps, remember
        self._known, self._rows = np.array([np.inf], complex), np.zeros((1, 3))
        self._scanned = b"", np.empty((0, 4))

    def _placed(self, triples: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(triples) if self._steps is None else self._steps[triples]

    def _unknown(self, keys: np.ndarray) -> np.ndarray:
        return self._known[np.searchsorted(self._known, keys)] != keys

    def norms(self, triples: np.ndarray, likely: np.ndarray | None = None) -> np.ndarray:
        if not self._remember:
            return self._ask(contrasts.norms, self._placed(triples))
        keys = _keys(triples)
        if self._unknown(keys).any():
            batch = triples if likely is None else np.concatenate([triples, likely])
            new, first = np.unique(_keys(batch), return_index=True)
            new, first = new[self._unknown(new)], first[self._unknown(new)]
            # In the order of their middles, neighbouring triples share rows of the prefix sums.
            order = np.argsort(batch[first, 1], kind="stable")
            rows = np.empty((len(new), 3))
            rows[order] = self._ask(contrasts.norms, self._placed(batch[first[order]]))
            at = np.searchsorted(self._known, new)
            self._known = np.insert(self._known, at, new)
            self._rows = np.insert(self._rows, at, rows, axis=0)
        return self._rows[np.searchsorted(self._known, keys)]

    def mixtures(self, triples: np.ndarray, slopes: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        # Confirming the changes often begins by scanning the windows that found them.
        asked = b"".join(part.tobytes() for part in (triples, slopes, offsets))
        if self._scanned[0] != asked:
            self._scanned = (
                asked,
                self._ask(contrasts.mixtures, self._placed(triples), slopes, offsets),
            )
        return self._scanned[1]

    def exceedances(self, triples: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return self._ask(contrasts.exceedances, self._placed(triples), levels)

    def cusums(self, triples: np.ndarray) -> np.ndarray:
        """Only for a panel of one block."""
        return self._ask(contrasts.cusums, self._placed(triples))
