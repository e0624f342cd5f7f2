"""Limits on the fitter's strengths, for noise that is uneven, heavy-tailed or very smooth.

Arrays with two axes are (series, date), or (detection, date) within a window about each.
"""

import math
from typing import NamedTuple

import numpy as np

from .._tuning import MEDIAN_SQUARE, STILL, TRIM
from ..model.tails import MIDDLES, histogram, shift_evidence
from ..series.recurrence import BRIEF
from .detection import Detection

_NEARBY = 16  # dates on each side of a change, whose roughness is its local noise
_BY_CHANCE = 1.4  # times the usual variance, which so few dates may have
_CHERNOFF_SLACK = 1.0  # in log probability: the least that the bound is too large by


class _Series(NamedTuple):
    """The series that some detections belong to."""

    residuals: np.ndarray
    weights: np.ndarray
    rows: np.ndarray  # (detection): its series

    @classmethod
    def of(cls, detections: list[Detection]) -> "_Series":
        numbers = [one.series for one in detections]
        _, firsts, rows = np.unique(numbers, return_index=True, return_inverse=True)
        residuals = np.array([detections[k].residuals for k in firsts])
        return cls(residuals, np.array([detections[k].weights for k in firsts]), rows)

    def window(
        self, values: np.ndarray, first: np.ndarray, last: np.ndarray, fill: float = 0.0
    ) -> np.ndarray:
        """Return each detection's `values` from date `first` to before `last`, padded by `fill`."""
        first, last = np.maximum(first, 0), np.minimum(last, values.shape[1])
        dates = first[:, None] + np.arange(max((last - first).max(), 1))
        own = values[self.rows[:, None], np.minimum(dates, values.shape[1] - 1)]
        return np.where(dates < last[:, None], own, fill)

    def variances(self, squares: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Return the mean of the step squares from `first` to before `last`, without spikes."""
        own = self.window(squares, first, last - 1, np.nan)
        own.sort(axis=1)
        counts = np.count_nonzero(own == own, axis=1)
        typical = np.fmax(own[np.arange(len(own)), counts // 2] / MEDIAN_SQUARE, 1)
        total = np.nansum(np.minimum(own, TRIM**2 * typical[:, None]), axis=1)
        return np.where(counts > 1, total / np.maximum(counts, 1), 1.0)


def limited(
    detections: list[Detection], variances: np.ndarray, tails: np.ndarray, n_tests: float
) -> list[Detection]:
    """Lower the strengths where the noise near a change is large, or its tails could make it.

    Args:
        variances: Of each date's noise.
        tails: The histogram of the panel's noise.
    """
    series = _Series.of(detections)
    starts, stops = np.array([(one.start, one.stop) for one in detections]).T
    squares = _step_squares(series.residuals * np.sqrt(series.weights), series.weights > 0)
    noises = _cautious(series.variances(squares, starts - _NEARBY, stops + _NEARBY)) / _BY_CHANCE
    unweighted = series._replace(weights=(series.weights > 0) / variances)
    bounds = _tail_bounds(detections, unweighted, tails)
    bounds = np.minimum(bounds, list(map(_ramp_bound, detections))) - math.log10(n_tests)
    weakened = (s.under_more_noise(v, n_tests) for s, v in zip(detections, noises, strict=True))
    return [s._replace(strength=min(s.strength, b)) for s, b in zip(weakened, bounds, strict=True)]


def _ramp_bound(detection: Detection) -> float:
    """Return a ramp's strength beside what the residuals move in as long a time.

    Noise that is smoother than any of the family looks like ramps. This needs no model of it: means
    of a few values, and of ever more, are compared across gaps of the ramp's length.
    """
    seen = np.flatnonzero(detection.weights)
    gap = int(np.count_nonzero((detection.start <= seen) & (seen < detection.stop)))
    if gap < 2 * BRIEF:
        return math.inf
    sums = np.append(0, detection.residuals[seen].cumsum())
    least = math.inf
    side = 1
    while side == 1 or side <= len(seen) // 8:
        means = (sums[side:] - sums[:-side]) / side
        least = min(least, float(np.mean((means[gap + side :] - means[: -gap - side]) ** 2)))
        side *= 2
    return detection.size**2 / least / 2 / math.log(10) - math.log10(len(seen) / gap)


def _step_squares(values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return half the square of each value less the last one seen, or NaN if there is none."""
    dates = np.arange(values.shape[1])
    last = np.maximum.accumulate(np.where(seen, dates, -1), axis=1)[:, :-1]
    steps = values[:, 1:] - np.take_along_axis(values, last, axis=1)
    return np.where(seen[:, 1:] & (last >= 0), steps**2 / 2, np.nan)


def _cautious(variances: np.ndarray) -> np.ndarray:
    """A noisy stretch has few values to measure it by, so it may be twice as noisy again."""
    return np.asarray(variances * np.clip(variances / _BY_CHANCE, 1, 2))


def _mean_size(detection: Detection) -> float:
    """Return the change's size, or if it soon fades, its mean size until then."""
    if detection.recovery_end >= detection.following:
        return detection.size
    seen = np.flatnonzero(detection.weights)
    fitted = (detection.values - detection.residuals)[seen]
    start, middle, end = seen.searchsorted(
        [detection.start, detection.middle, detection.recovery_end]
    )
    share = (fitted[middle : max(end, middle + 1)].mean() - fitted[start - 1]) / detection.size
    return float(detection.size * np.clip(share, 1e-3, 1))


def _tail_bounds(detections: list[Detection], series: _Series, tails: np.ndarray) -> np.ndarray:
    """Return the strength of each change as a plain shift of the mean, by Chernoff's bound.

    The series' weights say how many values of a calm date each value is worth.
    """
    residuals, counts, rows = series
    sizes = np.array(list(map(_mean_size, detections)))
    first, middle, last, following = np.array(
        [(s.previous, s.middle, min(s.following, s.recovery_end), s.following) for s in detections]
    ).T
    n_dates = residuals.shape[1]
    limits = 1.5 * np.maximum(abs(sizes), 2)[:, None]

    def count_and_mean(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = series.window(counts, start, stop)
        values = series.window(residuals, start, stop).clip(-limits, limits)
        count = np.maximum(weights.sum(axis=1), 1)
        return count, (weights * values).sum(axis=1) / count

    is_inner = (first > 0) & (following < n_dates)
    first = np.maximum(first, (counts > 0).argmax(axis=1)[rows])
    last = np.minimum(last, n_dates - (counts[:, ::-1] > 0).argmax(axis=1)[rows])
    before, earlier = count_and_mean(first, middle)
    after, later = count_and_mean(middle, last)
    shifts = np.sign(sizes) * np.clip((sizes + later - earlier) * np.sign(sizes), 1e-3, abs(sizes))

    squares = _step_squares(residuals * np.sqrt(counts), counts > 0)
    reach = np.maximum(np.minimum(before, after), _NEARBY // 3).astype(int)
    sides = after * series.variances(squares, np.minimum(first, middle - _NEARBY), middle)
    sides += before * series.variances(squares, middle, np.maximum(last, middle + _NEARBY))
    nearby = series.variances(squares, middle - reach, middle + reach)
    shifts /= np.sqrt(_cautious(np.maximum(np.maximum(sides / (before + after), nearby), 1)))

    evidence = shift_evidence(MIDDLES[tails > 0], tails[tails > 0], shifts, before, after)
    # In discrete data the noise's distribution differs between series. So where the residuals are
    # small, the bound is also taken from the series' own histogram, and the weaker is used.
    is_still = np.square(residuals).sum(axis=1) < STILL * (counts > 0).sum(axis=1)
    if len(still := np.flatnonzero(is_still[rows])):
        own = np.array(
            [histogram(r[:, None], c[:, None] > 0) for r, c in zip(residuals, counts, strict=True)]
        )
        own = own[rows[still]]
        used = own.any(axis=0)
        own = shift_evidence(
            MIDDLES[used], own[:, used], shifts[still], before[still], after[still]
        )
        evidence[still] = np.minimum(evidence[still], own)
    places = np.where(is_inner, n_dates, np.minimum(2 * np.minimum(before, after), n_dates))
    return np.asarray((evidence + _CHERNOFF_SLACK) / math.log(10) - np.log10(places))
