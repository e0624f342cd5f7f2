"""One change inside the kernels, and the changes of many series outside them."""

from typing import NamedTuple

import numpy as np

from ..forms import NO_CHANGE


class Change(NamedTuple):
    """Inside the kernels a series has no gaps, and `start` and `stop` count its values."""

    start: int  # the first value that the change touches
    stop: int  # the value at which it is complete
    form: int
    recovery: float  # the time constant, in mean steps, of the slope after it: 0 none, inf lasting


class Changes(NamedTuple):
    """Each array is (change, series). Changes are in order of time, and unused rows come last."""

    start: np.ndarray  # as in `Change`, but these count steps
    stop: np.ndarray
    form: np.ndarray
    recovery: np.ndarray
    strength: np.ndarray

    @classmethod
    def none(cls, room: int, n_series: int) -> "Changes":
        shape = (room, n_series)
        return cls(
            start=np.zeros(shape, np.int64),
            stop=np.zeros(shape, np.int64),
            form=np.full(shape, NO_CHANGE, np.int64),
            recovery=np.zeros(shape),
            strength=np.full(shape, np.nan),
        )

    @property
    def counts(self) -> np.ndarray:
        return np.asarray(np.count_nonzero(self.form != NO_CHANGE, axis=0))

    def take(self, series: np.ndarray) -> "Changes":
        return Changes(*(np.take(part, series, axis=1) for part in self))

    def only(self, is_kept: np.ndarray) -> "Changes":
        """Return the changes that the (change, series) mask marks, in as few rows as hold them."""
        is_kept = is_kept & (self.form != NO_CHANGE)
        out = Changes.none(is_kept.sum(axis=0).max(initial=0), is_kept.shape[1])
        rows = is_kept.cumsum(axis=0)[is_kept] - 1
        series = np.nonzero(is_kept)[1]
        for target, source in zip(out, self, strict=True):
            target[rows, series] = source[is_kept]
        return out

    def strongest(self, count: int) -> "Changes":
        ranks = np.argsort(np.argsort(-self.strength, axis=0, kind="stable"), axis=0)
        return self.only(ranks < count)
