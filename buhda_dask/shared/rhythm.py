"""A pattern that switches on and off at a steady beat, as a brain's does in a block design.

One at a time, such changes pass for a slow factor. But no noise keeps time, so together they are
one cheap term: a square wave, with a period, two phases and one size (18). A beat need not last:
a task has rests before and after it, and starts afresh in each run.
"""

import math
from typing import NamedTuple

import numpy as np

from .changes import START, jumps_at, stops
from .series import Series

FEWEST_CYCLES = 3
_SLOW_FLANK = 1 / 6  # of the period. With flanks of a third, the wave is nearly a sinusoid
_OVERSAMPLING = 16  # of the frequencies, so that the last beat is off by a 16th of a period at most
_COARSE = 4  # the same, while the stretch is sought
_MOST_ENDS = 24  # that are tried for the stretch, before it is refined beat by beat


class Switches(NamedTuple):
    """Changes, as rises and falls."""

    times: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, series: Series, changes: np.ndarray) -> "Switches":
        """The sizes are by the means of the shortest segments beside each change."""
        sums = np.append(0, np.cumsum(series.values))
        first, last = changes[:, START], stops(changes)
        before = np.maximum(first - series.min_size, 0)
        after = np.minimum(last + series.min_size, len(series))
        level_after = (sums[after] - sums[last]) / (after - last)
        return cls(
            (first + last) / 2, level_after - (sums[first] - sums[before]) / (first - before)
        )

    def within(self, stretch: range) -> "Switches":
        inside = (stretch.start < self.times) & (self.times < stretch.stop)
        return Switches(self.times[inside], self.sizes[inside])


class Rhythm(NamedTuple):
    stretch: range  # of the steps that keep the beat
    period: float
    rise: float  # the time of any rise
    fall: float

    def waves(self) -> list[np.ndarray]:
        """1 from each rise to the next fall, and else 0: with sharp flanks, and with slow ones."""
        high = (self.fall - self.rise) % self.period
        from_centre = _wrapped(np.array(self.stretch) + 0.5 - self.rise - high / 2, self.period)
        inside = high / 2 - abs(from_centre)
        return [np.clip(inside / steps + 0.5, 0, 1) for steps in (1, _SLOW_FLANK * self.period)]

    def beats(self, margin: int) -> np.ndarray:
        """The edges nearest to the rises and the falls, but for the `margin` at either end."""
        last = self.stretch.stop - margin
        times = [np.arange(at % self.period, last, self.period) for at in (self.rise, self.fall)]
        edges = np.unique(np.concatenate(times).round().astype(np.int64))
        return edges[edges >= self.stretch.start + margin]

    def keeps_pace_with(self, period: float) -> bool:
        """To within a quarter of a cycle over the whole stretch."""
        return abs(period - self.period) * len(self.stretch) < self.period * period / 4

    def is_on_beat(self, switches: Switches) -> np.ndarray:
        times, sizes = switches
        late = _wrapped(times - np.where(sizes > 0, self.rise, self.fall), self.period)
        is_inside = (self.stretch.start < times) & (times < self.stretch.stop)
        return np.asarray(is_inside & (abs(late) <= max(self.period / 8, 1.5)))


def _wrapped(times: np.ndarray, period: float) -> np.ndarray:
    return np.asarray((times + period / 2) % period - period / 2)


def rhythms_in(series: Series, switches: Switches, room: range) -> list[Rhythm]:
    """The steadiest beat in the `room`, for as long as it is kept; and one that fills the room."""

    def over(stretch: range) -> Rhythm | None:
        return rhythm_of(switches.within(stretch), stretch, series.min_size)

    core = over(_steadiest(switches.within(room), room, series.min_size))
    kept = room if core is None or core.stretch == room else _kept_for(series, core, room)
    return [rhythm for stretch in dict.fromkeys([kept, room]) if (rhythm := over(stretch))]


def _frequencies(switches: Switches, stretch: range, shortest: int, fineness: int) -> np.ndarray:
    """None, where the rises or the falls are too few."""
    is_enough = min((switches.sizes > 0).sum(), (switches.sizes < 0).sum()) >= FEWEST_CYCLES
    most = len(stretch) / max(2 * shortest, 4) * is_enough
    return np.arange(FEWEST_CYCLES, most, 1 / fineness) / len(stretch)


def rhythm_of(switches: Switches, stretch: range, shortest: int) -> Rhythm | None:
    """The period at which the rises agree best in phase, and the falls too."""
    if not len(frequencies := _frequencies(switches, stretch, shortest, _OVERSAMPLING)):
        return None
    weights = np.maximum([switches.sizes, -switches.sizes], 0)
    rises, falls = weights @ np.exp(2j * np.pi * np.outer(switches.times, frequencies))
    best = abs(rises - falls).astype(np.float32).argmax()
    period = 1 / frequencies[best]
    rise, fall = np.angle([rises[best], falls[best]]) / (2 * np.pi) * period
    return Rhythm(stretch, period, rise, fall)


def _steadiest(switches: Switches, room: range, shortest: int) -> range:
    """The stretch with the highest periodogram. Two harmonics count, since a period that is a
    little off can carry the first across a slip of the beat."""
    if not len(frequencies := _frequencies(switches, room, shortest, _COARSE)):
        return room
    times, sizes = switches
    turns = np.exp(2j * np.pi * np.outer(times, frequencies))
    terms = (sizes[:, None] * np.array([turns, turns**2])).astype(np.complex64)
    sums = terms.cumsum(axis=1)
    ends = np.linspace(0, len(times) - 1, min(len(times), _MOST_ENDS)).round().astype(int)
    first, last = ends[np.argwhere(ends[:, None] + 2 * FEWEST_CYCLES - 1 <= ends)].T
    cycles = np.outer(times[last] - times[first], frequencies) + 0.5
    power = (abs(sums[:, last] - (sums - terms)[:, first]) ** 2).sum(axis=0) * frequencies / cycles
    k, best = np.unravel_index((power * (cycles >= FEWEST_CYCLES)).argmax(), power.shape)
    half = 0.5 / frequencies[best]
    return range(
        max(int(times[first[k]] - half), room.start), min(int(times[last[k]] + half), room.stop)
    )


def _kept_for(series: Series, rhythm: Rhythm, room: range) -> range:
    """The likeliest stretch about the rhythm's own, if each beat has either its usual size or
    none. A beat is as likely to last to the end of the `room` as to stop anywhere before."""
    whole = rhythm._replace(stretch=room)
    beats = whole.beats(series.min_size)
    sizes = Switches.of(series, jumps_at(beats)).sizes
    sizes *= np.where(whole.is_on_beat(Switches(beats, np.ones(len(beats)))), 1, -1)
    core = np.arange(*beats.searchsorted([rhythm.stretch.start, rhythm.stretch.stop]))
    usual, variance = sizes[core].mean(), max(sizes[core].var(), 1e-12)
    log_odds = np.append(0, np.cumsum((sizes - usual / 2) * usual / variance))
    log_odds[[0, -1]] += np.array([-1, 1]) * math.log(len(beats))
    middle = core[len(core) // 2] + 1
    first, stop = log_odds[:middle].argmin(), middle + log_odds[middle:].argmax()
    return range(np.append(room.start, beats)[first], np.append(beats, room.stop)[stop])
