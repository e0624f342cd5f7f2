"""The fewest dates that explain all the changes that single series show.

Each detection has a *profile loss*: the log likelihood that its series would lose if the change lay
elsewhere, or had another duration. A date is added for as long as it saves more than it costs.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._tuning import EXPLAINED, OUTLIER_SIZE_COST, RAMP_COST, SUPPORTING, TOLERANCE
from .detection import Detection

_LEAST_REACH = 16  # dates from a detection, beyond which its change cannot lie…
_REACH = 120  # …or this many over its squared size: an error so large has a chance of e⁻¹⁵
_MOST_MEMORY = 0.99  # the residuals' correlation from one date to the next
_SHARP = 2.5  # times a date's cost: the loss with which a series tells a jump from a ramp
_INTERVAL = 0.95


class Costs(NamedTuple):
    """In log likelihood."""

    of_leaders: float  # of a new date, by their evidence
    of_pooled: float
    of_outlier: float  # the most that one value of a leader can say
    critical: float  # the strength at which a detection is worth its cost

    @classmethod
    def of(cls, n_dates: int, n_tests: float, alpha: float, outlier_rate: float) -> "Costs":
        leaders, pooled = (math.log(n_dates * tests / alpha) - 2 for tests in (n_tests, 4))
        return cls(leaders, pooled, OUTLIER_SIZE_COST - math.log(outlier_rate), -math.log10(alpha))


class PanelChange(NamedTuple):
    """One change of the panel. Places count the dates."""

    start: int
    stop: int
    low: int  # the interval of its start
    high: int
    strength: float
    is_dense: bool  # whether a pooled series shows it
    is_sparse: bool  # and whether a leader does

    @property
    def middle(self) -> int:
        return (self.start + self.stop + 1) // 2


class _Places(NamedTuple):
    """Where a change may lie: a jump on each date of a stretch, and then the ramps seen."""

    start: np.ndarray
    stop: np.ndarray


def dated(detections: list[Detection], costs: Costs) -> list[PanelChange]:
    """Return the panel's changes in order of time."""
    least = costs.critical - 1e-9
    detections = [s for s in detections if s.strength >= least - SUPPORTING * (not s.is_pooled)]
    if not any(detection.strength >= least for detection in detections):
        return []
    spans = np.array([_span(detection) for detection in detections])
    order = np.argsort(spans[:, 0], kind="stable")
    breaks = np.flatnonzero(spans[order[1:], 0] >= np.maximum.accumulate(spans[order, 1])[:-1]) + 1
    changes: list[PanelChange] = []
    for near in np.split(order, breaks):
        stretch = slice(spans[near, 0].min(), spans[near, 1].max())
        changes += _chosen([detections[k] for k in near], stretch, costs)
    return sorted(changes)


def _span(detection: Detection) -> tuple[int, int]:
    """Return the dates that bear on the place of its change."""
    sharpness = detection.size**2 + abs(detection.bend) ** (2 / 3) * 25
    reach = max(_LEAST_REACH, _REACH / max(sharpness, 1e-6), detection.stop - detection.start)
    first = max(detection.start - reach, min(detection.low, detection.start) - 1, 0)
    last = min(
        detection.stop + reach, max(detection.high, detection.stop) + 2, len(detection.values)
    )
    return int(first), int(last)


def _profiles(places: _Places, dates: np.ndarray) -> np.ndarray:
    start, stop = places.start[:, None], places.stop[:, None]
    return np.asarray(np.clip((dates - start + 1) / (stop - start + 1), 0, 1))


def _places(detections: list[Detection], stretch: slice) -> _Places:
    """Return a jump on each date, and the ramps whose two ends lie near those of one seen."""
    dates = np.arange(stretch.start, stretch.stop)
    seen = np.array([(s.start, s.stop) for s in detections if s.stop > s.start], int).reshape(-1, 2)
    moves = np.array(list(itertools.product(range(-2, 3), repeat=2)))
    strides = (seen[:, 1] - seen[:, 0]) // 12 + 1
    near = (seen[:, None] + strides[:, None, None] * moves).reshape(-1, 2)
    near = near.clip(stretch.start, stretch.stop - 1)
    ramps = np.unique(near[near[:, 1] > near[:, 0] + 1], axis=0)
    return _Places(np.append(dates, ramps[:, 0]), np.append(dates, ramps[:, 1]))


class _Whitened(NamedTuple):
    """A detection's series with all else taken off, between its neighbours, as AR(1) noise."""

    weights: np.ndarray  # (date), and 0 beyond the neighbours
    pull: np.ndarray  # (date): the noise's precision times the series, less its mean
    rho: float
    variance: float  # of the innovations


def _whitened(detection: Detection) -> _Whitened:
    seen = np.flatnonzero(detection.weights)
    own = detection.residuals[seen] * np.sqrt(detection.weights[seen])
    rho = min(max(float(own[1:] @ own[:-1] / (own @ own + 1e-30)), 0.0), _MOST_MEMORY)
    innovations = own[1:] - rho * own[:-1]
    seen = seen[(detection.previous <= seen) & (seen < detection.following)]
    weights, pull = np.zeros((2, len(detection.weights)))
    weights[seen] = detection.weights[seen]
    values = detection.residuals[seen] + detection.size * detection.profile(seen)
    rises = rho * np.diff(values) * np.minimum(weights[seen[1:]], weights[seen[:-1]])
    values -= values @ weights[seen] / weights.sum()
    pull[seen] = (1 - rho) ** 2 * weights[seen] * values - np.diff(rises, prepend=0, append=0)
    return _Whitened(weights, pull, rho, max(innovations @ innovations / len(innovations), 1e-3))


def _two_lines(detection: Detection, stretch: slice) -> np.ndarray:
    """Return what two lines explain between its neighbours, if they part at each date."""
    around = slice(detection.previous, detection.following)
    time = np.arange(around.start, around.stop) - detection.start
    weights = detection.weights[around]
    values = detection.values[around]
    terms = weights * np.array([time**0, time, time**2, values, values * time])
    before = np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))
    splits = (np.arange(stretch.start, stretch.stop) - around.start).clip(0, len(time))
    count, times, squares, total, products = np.stack([before, before[:, -1:] - before], 1)[
        ..., splits
    ]
    count = np.maximum(count, 1e-9)
    spread = np.maximum(squares - times**2 / count, 1e-3)
    return np.asarray(
        (total**2 / count + (products - times * total / count) ** 2 / spread).sum(axis=0)
    )


def _profile_losses(
    detections: list[Detection], places: _Places, stretch: slice, costs: Costs
) -> np.ndarray:
    """Return the (detection, place) profile losses. The size is fitted anew at each place."""
    dates = np.arange(stretch.start, stretch.stop)
    ramps = _profiles(_Places(*(ends[len(dates) :] for ends in places)), dates)
    weights, pulls, rhos, variances = map(np.array, zip(*map(_whitened, detections), strict=True))

    def products(rows: np.ndarray, power: int = 1) -> np.ndarray:
        """Multiply (detection, date) rows into a power of each place's profile."""
        within = rows[:, stretch]
        beyond = rows[:, stretch.stop :].sum(axis=1, keepdims=True)
        of_jumps = within[:, ::-1].cumsum(axis=1)[:, ::-1]
        return np.asarray(np.hstack([of_jumps, within @ ramps.T**power]) + beyond)

    sizes, bends, lows, highs, is_pooled = np.array(
        [(s.size, s.bend, s.low, s.high, s.is_pooled) for s in detections]
    ).T[..., None]
    spread = products(weights, 2) - products(weights) ** 2 / weights.sum(axis=1, keepdims=True)
    information = (1 - rhos[:, None]) ** 2 * spread + rhos[:, None] / (
        places.stop - places.start + 1
    )
    squares = np.maximum(products(pulls) * np.sign(sizes), 0) ** 2 / np.maximum(information, 1e-9)
    for k in np.flatnonzero(bends):
        squares[k] = _two_lines(detections[k], stretch) * max((1 - rhos[k]) ** 2, 1 / len(dates))
    middles = (places.start + places.stop) / 2
    squares[(middles < lows) | (middles > highs) | (places.start == 0)] = -np.inf
    profile_losses = (squares.max(axis=1, keepdims=True) - squares) / (2 * variances[:, None])
    # A leader's jump may be misdated by outliers, each of which costs only so much.
    after = products((weights > 0) * 1.0)
    apart = abs(after - np.take_along_axis(after, squares.argmax(axis=1)[:, None], axis=1))
    is_capped = (places.start == places.stop) & (is_pooled == 0) & (bends == 0) & (squares >= 0)
    is_capped &= np.array([[s.start == s.stop] for s in detections])
    return np.where(is_capped, np.minimum(profile_losses, costs.of_outlier * apart), profile_losses)


def _gain_between(detection: Detection, first: int, last: int) -> float:
    """Return what a step at the detection gains, if the series may change at both those dates."""
    middle = detection.middle
    weights = detection.weights
    a, b = weights[first:middle].sum(), weights[middle:last].sum()
    left = detection.values[first:middle] @ weights[first:middle]
    right = detection.values[middle:last] @ weights[middle:last]
    return float((right * a - left * b) ** 2 / max(a * b * (a + b), 1e-9) / 2)


def _chosen(detections: list[Detection], stretch: slice, costs: Costs) -> list[PanelChange]:
    """Select the panel's changes within `stretch` by forward selection.

    Each detection starts with the log likelihood that it loses if it is left unexplained. A place
    is eligible if it recovers its penalty, either summed over leaders or in one pooled series.
    `TOLERANCE` is first taken from each saving. Eligible places are ranked by their total saving,
    in which a ramp counts only its best pooled series, and pays `RAMP_COST`.
    """
    places = _places(detections, stretch)
    profile_losses = _profile_losses(detections, places, stretch, costs)
    starts, stops, middles, firsts, lasts = np.array(
        [(s.start, s.stop, s.middle, s.previous, s.following) for s in detections]
    ).T
    strengths = np.array([s.strength for s in detections])
    is_pooled = np.array([s.is_pooled for s in detections])
    is_significant = strengths >= costs.critical - 1e-9
    losses = np.where(is_pooled, costs.of_pooled, costs.of_leaders) + 1e-6
    losses += (strengths - costs.critical) * math.log(10)  # what each loses by the dates so far
    slack = (stops - starts) // 4
    # Changes cannot overlap, so a ramp takes away the date of any sharp change within it.
    is_within = (places.start < middles[:, None]) & (middles[:, None] <= places.stop)
    is_sharp = is_within & (profile_losses > _SHARP * costs.of_leaders)
    prices = np.where(is_sharp, np.minimum(profile_losses, losses[:, None]), 0).sum(axis=0)
    # The detections that a ramp explains must fit it better than their own best jumps, by
    # `RAMP_COST` in all. It is also eligible if it explains a ramp in a projection or the mean.
    is_ramp = places.start < places.stop
    preferences = (
        np.nan_to_num(profile_losses[:, ~is_ramp].min(axis=1), posinf=0)[:, None] - profile_losses
    )
    is_served = profile_losses < losses[:, None] - TOLERANCE
    is_preferred = np.where(is_served, preferences, 0).sum(axis=0) >= RAMP_COST
    is_preferred |= is_served[is_pooled & (starts < stops)].any(axis=0)
    prices[is_ramp] += np.where(is_preferred, RAMP_COST, np.inf)[is_ramp]
    chosen: list[int] = []
    while len(waiting := np.flatnonzero(losses > min(EXPLAINED, costs.of_leaders))):
        savings = np.maximum(losses[waiting, None] - profile_losses[waiting] - TOLERANCE, 0)
        leaders, pooled = savings[~is_pooled[waiting]], savings[is_pooled[waiting]]
        pays = leaders.sum(axis=0) >= costs.of_leaders - TOLERANCE
        pays &= savings[(is_significant & ~is_pooled)[waiting]].any(axis=0)
        pays |= pooled.max(axis=0, initial=0) >= max(costs.of_pooled - TOLERANCE, 1e-9)
        # Each of several pooled series may take the same two jumps for a ramp, so one counts.
        votes = np.where(is_ramp, pooled.max(axis=0, initial=0), pooled.sum(axis=0))
        votes = np.where(pays, votes + leaders.sum(axis=0) - prices, -np.inf)
        if votes.max() <= 0:
            break
        best = np.flatnonzero(votes >= votes.max() - 1e-6)
        best = best[best == best[0] + np.arange(len(best))]  # a gap leaves a run of them tied
        chosen.append(place := int(best[len(best) // 2]))
        start, stop = places.start[place], places.stop[place]
        losses = np.minimum(losses, profile_losses[:, place])
        prices[is_ramp & (places.start < stop) & (start <= places.stop)] = np.inf
        middle = (start + stop + 1) // 2
        for k in np.flatnonzero((losses > EXPLAINED) & (firsts < middle) & (middle < lasts)):
            (firsts if middle <= middles[k] else lasts)[k] = middle
            if not detections[k].bend:
                losses[k] = min(losses[k], _gain_between(detections[k], firsts[k], lasts[k]))
        # A faint series takes a ramp for a jump, and a sum takes nearby jumps for a ramp.
        is_inside = (start < stop) & (abs(starts - (start + stop) / 2) <= 0.75 * (stop - start))
        losses[is_inside & (losses < _SHARP * costs.of_leaders)] = 0
        losses[(stops > starts) & (starts - slack <= stop) & (start <= stops + slack)] = 0
    nearest = profile_losses[:, chosen].argmin(axis=1) if chosen else np.empty(0)
    changes = []
    for number, place in enumerate(chosen):
        is_own = (nearest == number) & (profile_losses[:, place] < costs.of_leaders + 1)
        if (is_clear := is_own & is_significant).any():
            curves = (
                profile_losses[is_own & ~is_pooled].sum(axis=0)[None],
                profile_losses[is_own & is_pooled],
            )
            low, high = _interval(
                np.vstack(curves)[:, : stretch.stop - stretch.start], places, place
            )
            shown = bool((is_clear & is_pooled).any()), bool((is_clear & ~is_pooled).any())
            ends = int(places.start[place]), int(places.stop[place])
            changes.append(PanelChange(*ends, low, high, float(strengths[is_own].max()), *shown))
    return changes


def _interval(curves: np.ndarray, places: _Places, place: int) -> tuple[int, int]:
    """Return the posterior interval of a jump by the sharpest of some (curve, date) losses.

    A ramp's start is known to about a quarter of its length, where it is just significant.
    """
    start, stop = int(places.start[place]), int(places.stop[place])
    if stop > start:
        slack = (stop - start + 3) // 4
        return max(start - slack, 1), start + slack
    posteriors = np.exp(curves.min(axis=1, keepdims=True) - curves)
    posterior = posteriors[posteriors.sum(axis=1).argmin()]
    shares = posterior.cumsum() / posterior.sum()
    low, high = places.start[shares.searchsorted([(1 - _INTERVAL) / 2, (1 + _INTERVAL) / 2])]
    return min(int(low), start), max(int(high), start)
