"""The one family of noises: an AR(2) signal of unit innovations, scaled, plus white noise.

It holds white noise, AR(1), damped cycles and, with roots near 1, random walks and slopes that
wander. `kalman` whitens by them.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._tuning import SIGNIFICANT

NEAR_ONE = 0.998  # a root whose memory outlasts any window

_ITERATIONS = 30  # of EM: enough for a share to grow from one series to most, at odds of 1.3 each
_PURE = 1e4  # as a ratio to white noise
_FAINTEST_WALK = 50.0  # over n², the ratio at which a walk adds five times the lowest power
_WALK = NEAR_ONE, 0.0
_BEND = 2 * NEAR_ONE, -(NEAR_ONE**2)


class Noises(NamedTuple):
    """Each is an array over the noises."""

    first: np.ndarray  # the coefficient of the last value
    second: np.ndarray  # and of the one before it
    innovation: np.ndarray  # variance
    white: np.ndarray  # variance

    def spectra(self, angles: np.ndarray) -> np.ndarray:
        """Return the (noise, frequency) power, for `angles` in radians a step."""
        lag = np.exp(-1j * angles)
        response = 1 - np.outer(self.first, lag) - np.outer(self.second, lag**2)
        return np.asarray(self.white[:, None] + self.innovation[:, None] / abs(response) ** 2)


def _with_white(first: float, second: float, ratios: tuple[float, ...]) -> list[tuple[float, ...]]:
    """`ratios` are of the innovations' variance to the white noise's."""
    return [(first, second, ratio / (1 + ratio), 1 / (1 + ratio)) for ratio in ratios]


@functools.cache
def common_noises() -> Noises:
    """As many as one sweep can try, each with a variance of 1 from one step to the next."""
    table = [
        (0, 0, 0, 1),
        *_with_white(0.55, 0, (_PURE, 0.5, 0.12)),
        *_with_white(0.75, 0, (0.5, 0.12)),
        *_with_white(0.9, 0, (_PURE, 0.5, 0.12, 0.03)),
        *_with_white(*_WALK, (_PURE, 0.5, 0.05, 0.005)),
        *_with_white(*_BEND, (1e-3, 1e-5)),
    ]
    return _of_unit_steps(table)


@functools.lru_cache(maxsize=64)
def all_noises(n_steps: int = 200, angle: float = 0.5) -> Noises:
    """The common noises, smoother ones such as sensors and filtered scans have, and two cycles.

    One is the faintest walk that shows within `n_steps`.
    The cycles turn by `angle` radians a step, and one of them hardly changes its phase.
    """
    table = [
        *_with_white(-0.5, 0, (_PURE,)),
        *_with_white(0.75, 0, (_PURE,)),
        *_with_white(1.0, -0.25, (_PURE,)),
        *_with_white(0.9, -0.5, (_PURE,)),
        *_with_white(1.3, -0.45, (_PURE,)),
        *_with_white(1 - 0.4 / n_steps, 0, (_FAINTEST_WALK / n_steps**2,)),
        *_with_white(1.4, -0.75, (_PURE,)),
        *_with_white(1.65, -0.72, (_PURE, 1, 0.1)),
        *_with_white(1.8, -0.82, (0.1, 0.01)),
        *_with_white(*_BEND, (3, 0.03)),
    ]
    for root, ratio in ((0.9995, 0.01 * angle**2), (0.99, angle**2)):
        table += _with_white(2 * root * math.cos(angle), -(root**2), (ratio,))
    return Noises(*np.hstack([common_noises(), _of_unit_steps(table)]))


def _of_unit_steps(table: list[tuple[float, ...]]) -> Noises:
    a, b, innovation, white = np.array(table).T.copy()
    rough = innovation / ((1 + b) * (1 - b + a)) + white  # half the variance of a difference
    return Noises(a, b, innovation / rough, white / rough)


def mixture_shares(likelihood: np.ndarray) -> np.ndarray:
    """Estimate the noise models' mixture weights by EM, from (model, series) likelihoods.

    EM starts from white noise. No weight falls below 1 / (models × series), so a model that the
    sample has missed stays possible.
    """
    n_kinds, n_series = likelihood.shape
    floor = 1 / (n_kinds * n_series)
    shares = np.full(n_kinds, floor, np.float32)
    shares[0] = 1
    for iteration in range(_ITERATIONS):
        members = shares * (likelihood @ (1 / (shares @ likelihood)))
        if iteration >= 2 * _ITERATIONS // 3:  # some kind always suits a series or two by chance
            members[1:] -= np.float32(SIGNIFICANT)
        shares = np.maximum(members / np.float32(n_series), np.float32(floor))
    return shares.astype(float)
