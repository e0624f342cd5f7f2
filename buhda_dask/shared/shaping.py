"""The best form, start and duration of each change in one series, under one noise.

Each change, each pair and each whole run of changes in one direction may give way to one change of
any form. So a staircase becomes a ramp. All these *moves* are searched together.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._tuning import LEAST_GAIN
from ..model.kalman import whiten
from .changes import DURATION, FORM, START, clear_of, stops
from .elimination import Account
from .series import Fit, Series

_DURATIONS = 8  # tried at first, in geometric steps
_SHIFTS = np.array([0, -1, -0.5, 0.5, 1])[:, None]  # of the middle, in half durations
_NUDGES = np.array([[0, -1, -1, -1, 0, 0, 1, 1, 1], [0, -1, 0, 1, -1, 1, -1, 0, 1]])  # start, stop
_MOST_NUDGES = 16


class Shapes(NamedTuple):
    changes: np.ndarray
    is_own: np.ndarray


def reshaped(
    series: Series, fit: Fit, account: Account, is_own: np.ndarray, is_first: bool
) -> Shapes:
    """The changes of the `account`. Only moves that take in one of the series' own are tried.

    Gradual changes share their form's cost, as in the prior. The first moves suppose that most
    will be gradual, or none would begin. Later ones count those that are.
    """
    present = account.present[: len(fit.changes)]
    changes, is_own, sizes = (
        fit.changes[present],
        is_own[present],
        account.sizes[: len(present)][present],
    )
    walls = np.flatnonzero([True, *(sizes[1:] * sizes[:-1] <= 0), True]).tolist()
    runs = set(itertools.pairwise(walls))
    runs |= {(k, k + w) for a, b in runs for w in (1, 2) for k in range(a, b - w + 1)}
    moves = sorted((first, last) for first, last in runs if is_own[first:last].any())
    gradual = len(changes) if is_first else np.count_nonzero(changes[:, DURATION] > 1)
    sharing = max(min(int(is_own.sum()) - 3, int(gradual)), 1)
    shapes, gains = _Moves(series, fit, account, np.array(moves), sharing).best()
    stays, is_taken = np.ones(len(changes), bool), np.zeros(len(changes), bool)
    for k in np.argsort(-gains.astype(np.float32), kind="stable")[: np.count_nonzero(gains > 0.1)]:
        first, last = moves[k]
        others = np.delete(changes, [*range(first, last), *np.flatnonzero(~stays)], axis=0)
        # A change of another direction joins only a longer one, and only for a clear gain.
        if not is_own[first:last].all() and (shapes[k, DURATION] == 1 or gains[k] < LEAST_GAIN):
            continue
        if not is_taken[first:last].any() and clear_of(shapes[[k]], others, series.min_size)[0]:
            changes[first], is_own[first] = shapes[k], True
            stays[first + 1 : last], is_taken[first:last] = False, True
    return Shapes(changes[stays], is_own[stays])


class _Moves:
    """Move k replaces the changes `moves[k, 0] : moves[k, 1]`."""

    def __init__(
        self, series: Series, fit: Fit, account: Account, moves: np.ndarray, sharing: int
    ) -> None:
        self._series, self._noise = series, series.noises.take(np.array([account.noise]))
        changes, (first, last) = fit.changes[account.present[: len(fit.changes)]], moves.T
        self._spans = changes[first, START], stops(changes)[last - 1]
        sizes = abs(account.sizes[account.present]).astype(np.float32)  # equal stays equal
        self._largest = changes[[a + sizes[a:b].argmax() for a, b in moves]]
        self._low = np.append(0, stops(changes))[first] + series.min_size
        self._high = np.append(changes[:, START], len(series))[last] - series.min_size

        white = whiten(self._noise, fit.columns, series.level, series.extra)
        is_fitted = np.append(account.present, True)[fit.terms.owner]
        self._known, values = white[:, :-1][:, is_fitted], white[:, -1]
        gram = self._known.T @ self._known
        gram[np.diag_indices(series.error.shape[1])] += 1
        self._inverse = np.linalg.inv(gram + np.diag(1e-10 * gram.diagonal() + 1e-100))
        self._estimate = self._inverse @ (self._known.T @ values)
        self._residual = values - self._known @ self._estimate
        self._squares = max(self._residual @ values, 1e-12 * (values @ values))
        # What leaving a move's changes out adds back, by the partitioned inverse.
        self._left_out = np.zeros((len(moves), *gram.shape))
        for k, (a, b) in enumerate(moves + series.n_fixed):
            self._left_out[k, a:b, a:b] = np.linalg.inv(self._inverse[a:b, a:b])
        self._sharing = sharing
        each = math.log(series.n_places / len(changes)) + LEAST_GAIN
        costs = np.append(0, np.cumsum(series.costs(changes) / self._sharing + each))
        self._saved = costs[last] - costs[first] - each

    def best(self) -> tuple[np.ndarray, np.ndarray]:
        """Each move's best change and its gain in log posterior: from a grid, then by nudges."""
        (first, last), active = self._spans, np.arange(len(self._low))
        longest = max((self._high - self._low).max(), 1)
        lengths = np.unique((longest ** np.linspace(0, 1, _DURATIONS)).round())
        offsets = (_SHIFTS * np.maximum(lengths / 2, 2) - (lengths - 1) / 2).ravel()
        start = np.column_stack([first, ((first + last)[:, None] / 2 + offsets).round()])
        duration = np.column_stack([last - first + 1, np.tile(lengths, (len(first), len(_SHIFTS)))])
        # Without its largest change as a rival, a ramp would win for replacing the faint ones.
        start = np.column_stack([start, self._largest[:, START]])
        duration = np.column_stack([duration, self._largest[:, DURATION]])
        trials, gains = self._gains(active, start.astype(int), duration.astype(int))
        unmoved, least = _best_of(trials, gains)
        # Unless a longer change comes near, a jump is left to the panel's own, finer locating.
        costs = self._series.costs(trials.reshape(-1, 3)).reshape(gains.shape) / self._sharing
        longer, most = _best_of(trials, np.where(trials[..., DURATION] > 1, gains + costs, -np.inf))
        is_open, gain = most >= least, least.copy()
        shapes = np.where(is_open[:, None], longer, unmoved)
        stride = np.maximum(shapes[:, DURATION] // 6, 1) * is_open
        for _ in range(_MOST_NUDGES):
            if not len(active := np.flatnonzero(stride)):
                break
            head, tail = _NUDGES[:, None] * stride[active, None]
            start, duration = (
                shapes[active, START, None] + head,
                shapes[active, DURATION, None] + tail - head,
            )
            moved, gain[active] = _best_of(*self._gains(active, start, duration))
            stride[active] //= 1 + (moved == shapes[active]).all(axis=1)
            shapes[active] = moved
        return np.where((gain < least)[:, None], unmoved, shapes), np.maximum(gain, least)

    def _gains(
        self, active: np.ndarray, start: np.ndarray, duration: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(move, trial): the changes, in each form that can last so long, and their gains."""
        series, high = self._series, self._high[active, None]
        stop = np.minimum(start + duration - 1, high)
        start = np.clip(start, self._low[active, None], len(series) - 1)
        duration = np.maximum(stop - start + 1, 1)
        trials = np.empty((len(active), len(series.forms), start.shape[1], 3), np.int64)
        for number, form in enumerate(series.forms):
            trials[:, number, :, START], trials[:, number, :, FORM] = start, number
            trials[:, number, :, DURATION] = duration.clip(form.shortest, form.longest)
        trials = trials.reshape(len(active), -1, 3)
        keys = trials @ np.array([2**32, 2**8, 1])
        _, unique, back = np.unique(keys, return_index=True, return_inverse=True)
        shapes, back = trials.reshape(-1, 3)[unique], back.reshape(keys.shape)

        x = whiten(self._noise, series.columns(shapes), series.level, series.extra)
        cross = x.T @ self._known
        along = cross @ self._inverse
        own = (np.einsum("tc,tc->c", x, x) - (cross * along).sum(axis=1))[back]
        along, left_out = along[back], self._left_out[active]
        pull = left_out @ self._estimate
        own += ((along @ left_out) * along).sum(axis=2)
        shared = (self._residual @ x)[back] + (along @ pull[..., None])[..., 0]
        lost = (pull @ self._estimate)[:, None] - shared**2 / np.maximum(own, 1e-12)
        freedom = max(len(series) - self._known.shape[1], 1)
        gains = -freedom / 2 * np.log(np.maximum(1 + lost / self._squares, 1e-12))
        gains += self._saved[active, None] - series.costs(shapes)[back] / self._sharing
        gains[trials[..., START] + trials[..., DURATION] - 1 > high] = -np.inf
        return trials, gains


def _best_of(trials: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at = np.arange(len(gains)), gains.astype(np.float32).argmax(axis=1)  # equal stays equal
    return trials[at], gains[at]
