"""A pattern that switches on and off at a steady beat, as a brain's does in a block design.

One at a time, such changes pass for a slow factor. But no noise keeps time, so together they are
one cheap term: a square wave, with a period, two phases and one size (18).
"""

from typing import NamedTuple

import numpy as np

FEWEST_CYCLES = 3
_SLOW_FLANK = 1 / 6  # of the period. With flanks of a third, the wave is nearly a sinusoid
_OVERSAMPLING = 16  # of the frequencies, so that the last beat is off by a 16th of a period at most


class Rhythm(NamedTuple):
    period: float
    rise: float  # the time of any rise
    fall: float

    def waves(self, n_steps: int) -> list[np.ndarray]:
        """1 from each rise to the next fall, and else 0: with sharp flanks, and with slow ones."""
        high = (self.fall - self.rise) % self.period
        from_centre = _wrapped(np.arange(n_steps) + 0.5 - self.rise - high / 2, self.period)
        inside = high / 2 - abs(from_centre)
        return [np.clip(inside / steps + 0.5, 0, 1) for steps in (1, _SLOW_FLANK * self.period)]

    def beats(self, first: int, last: int) -> np.ndarray:
        """The edges nearest to the rises and the falls."""
        times = [np.arange(at % self.period, last, self.period) for at in (self.rise, self.fall)]
        edges = np.unique(np.concatenate(times).round().astype(np.int64))
        return edges[edges >= first]

    def is_on_beat(self, times: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        late = _wrapped(times - np.where(sizes > 0, self.rise, self.fall), self.period)
        return np.asarray(abs(late) <= max(self.period / 8, 1.5))


def _wrapped(times: np.ndarray, period: float) -> np.ndarray:
    return np.asarray((times + period / 2) % period - period / 2)


def rhythm_of(times: np.ndarray, sizes: np.ndarray, n_steps: int, shortest: int) -> Rhythm | None:
    """The period at which the rises agree best in phase, and the falls too."""
    weights = np.array([np.maximum(sizes, 0), np.maximum(-sizes, 0)])
    cycles = np.arange(FEWEST_CYCLES, n_steps / max(2 * shortest, 4), 1 / _OVERSAMPLING)
    if np.count_nonzero(weights, axis=1).min() < FEWEST_CYCLES or not len(cycles):
        return None
    rises, falls = weights @ np.exp(2j * np.pi * np.outer(times, cycles / n_steps))
    best = abs(rises - falls).astype(np.float32).argmax()
    period = n_steps / cycles[best]
    rise, fall = np.angle([rises[best], falls[best]]) / (2 * np.pi) * period
    return Rhythm(period, rise, fall)
