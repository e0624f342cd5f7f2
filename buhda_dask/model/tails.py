"""The tails of a panel's noise, as a histogram, and the bound that they put on a shift's chance."""

import numpy as np

from .._jit import kernel
from .._tuning import LEAST_OUTLIER_RATE, TRIM

_FINE = 8.0  # noise scales, up to which bins are a quarter of one wide. Beyond, they grow
_N_SIDE = 72  # bins on each side of 0
_FEWEST_SPIKES = 3  # far values, that do not yet make a tail
_TILTS = np.geomspace(0.03, 3, 9)  # that are tried, over the best one for Gaussian noise

_UPPER = np.append(np.arange(0.125, _FINE, 0.25), _FINE * 2 ** ((np.arange(40) + 0.5) / 4))
MIDDLES = np.append(-_UPPER[::-1], _UPPER)


def histogram(departures: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Count (step, series) departures from their series' paths, in noise scales, at `MIDDLES`."""
    counts = np.zeros(len(MIDDLES), np.int64)
    _count(np.ascontiguousarray(departures, np.float32), np.ascontiguousarray(seen), counts)
    return counts


@kernel
def _count(departures: np.ndarray, seen: np.ndarray, counts: np.ndarray) -> None:
    for t in range(len(departures)):
        for j in range(departures.shape[1]):
            size = abs(departures[t, j])
            place = 4 * size if size < _FINE else 4 * (_FINE + np.log2(size / _FINE))
            side = int(min(place, _N_SIDE - 1))
            counts[_N_SIDE + side if departures[t, j] >= 0 else _N_SIDE - 1 - side] += seen[t, j]


def outlier_rate(counts: np.ndarray) -> float:
    return max(float(counts[abs(MIDDLES) > TRIM].sum() / counts.sum()), LEAST_OUTLIER_RATE)


def usual_reach(counts: np.ndarray) -> float:
    """Return the departure that all but a hundredth of the values, or but a few, stay within."""
    by_size = counts[_N_SIDE:] + counts[:_N_SIDE][::-1]
    beyond = by_size.sum() - by_size.cumsum()
    return float(_UPPER[np.argmax(beyond <= max(by_size.sum() / 100, _FEWEST_SPIKES))])


def shift_evidence(
    noise: np.ndarray, counts: np.ndarray, sizes: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return -log of Chernoff's bound on the chance that noise makes each shift of the mean.

    Values are taken to be independent. Those far beyond the shift count for no more than one and a
    half of it, since the cleaning weighs them down.

    Args:
        noise, counts: The values that noise takes, and how often: for all, or a row for each shift.
        sizes: The mean after less the mean before, in noise scales.
        before, after: The numbers of values on the two sides.
    """
    shares = counts / counts.sum(axis=-1, keepdims=True)
    limits = np.maximum(1.5 * abs(sizes), 3)[:, None]
    values = np.sign(sizes)[:, None] * noise.clip(-limits, limits)
    values -= (values * shares).sum(axis=1, keepdims=True)
    tilts = _TILTS[:, None] * np.minimum(abs(sizes), 3) * before * after / (before + after)

    def cumulant(tilt: np.ndarray) -> np.ndarray:
        powers = np.where(shares > 0, tilt[..., None] * values, -np.inf)
        top = powers.max(axis=-1, initial=0)
        return np.asarray(top + np.log((np.exp(powers - top[..., None]) * shares).sum(axis=-1)))

    logs = after * cumulant(tilts / after) + before * cumulant(-tilts / before)
    return np.asarray((tilts * abs(sizes) - logs).max(axis=0))
