"""One change inside the kernels, and the changes of many series outside them."""

from typing import NamedTuple

import numpy as np

from ..forms import NO_CHANGE


class Change(NamedTuple):
    """One change inside the kernels. `start` and `stop` are indices into a series' `Times`."""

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
        return np.asarray((self.form != NO_CHANGE).sum(axis=0))

    def later_by(self, n_steps: int) -> "Changes":
        return self._replace(start=self.start + n_steps, stop=self.stop + n_steps)

    def take(self, series: np.ndarray) -> "Changes":
        return Changes(*(part.take(series, axis=1) for part in self))

    def copy(self) -> "Changes":
        return Changes(*(part.copy() for part in self))

    def put(self, series: np.ndarray, others: "Changes") -> None:
        """Give those series the `others`, which may have fewer rows."""
        self.form[:, series] = NO_CHANGE
        for target, source in zip(self, others, strict=True):
            target[: len(source), series] = source

    def in_order(self) -> "Changes":
        """Return the changes sorted by time, with the unused rows last."""
        keys = np.where(self.form == NO_CHANGE, np.inf, self.start)
        if (keys[:-1] <= keys[1:]).all():
            return self.copy()
        cells = keys.argsort(axis=0, kind="stable") * keys.shape[1] + np.arange(keys.shape[1])
        return Changes(*(part.take(cells) for part in self))

    def without(self, is_dropped: np.ndarray) -> "Changes":
        """Return as many rows, without the changes that the (change, series) mask marks."""
        return self._replace(form=np.where(is_dropped, NO_CHANGE, self.form)).in_order()

    def differ_from(self, others: "Changes") -> np.ndarray:
        """Mark the series whose changes are not the same, whatever their strengths."""
        is_moved = (self.start != others.start) | (self.stop != others.stop)
        differs = (is_moved | (self.recovery != others.recovery)) & (self.form != NO_CHANGE)
        return np.asarray((differs | (self.form != others.form)).any(axis=0))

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
