"""The description of a form of change, from which the fitter, the result and the plots work."""

from dataclasses import dataclass
from typing import Any

import numpy as np

NO_CHANGE = 0  # the code of a row that holds no change


@dataclass(frozen=True)
class Form:
    """A change adds its size times a profile, which runs from its start to its end.

    Attributes:
        name: As in the option `forms`.
        code: Its number in a result's `form`. Stored results hold it, so it never changes.
        odds: Its prior odds against a jump, at any one place and with all its durations together.
        knots: The profile, as (progress, height) pairs that straight lines join. Progress is 0 at
            the step before the change and 1 at its end, after which the last height holds.
        shortest: The fewest values from its start to its end, both included.
        longest: The most, as a share of the series. At 0 the duration is always `shortest`.
        is_seasonal: Whether the profile multiplies the season's first harmonic, and not the level.
        may_bend: Whether a new, lasting slope may follow it.
        may_fade: Whether a slope that fades may follow it, as when a burn recovers.
    """

    name: str
    code: int
    odds: float
    knots: tuple[tuple[float, float], ...] = ((0, 0), (1, 1))
    shortest: int = 1
    longest: float = 0.0
    is_seasonal: bool = False
    may_bend: bool = False
    may_fade: bool = False

    @property
    def heals(self) -> bool:
        """Whether the series is back at its old level when the change ends."""
        return self.knots[-1][1] == 0

    @property
    def is_sudden(self) -> bool:
        """Whether the level moves from one value to the next, so that a plot breaks its line."""
        return self.shortest == 1 and not self.longest and not self.is_seasonal

    def profile(self, progress: Any) -> Any:
        """Return the height at each `progress`, which may be any array that has `clip`."""
        return sum(
            (top - foot) * ((progress - first) / (last - first)).clip(0, 1)
            for (first, foot), (last, top) in zip(self.knots, self.knots[1:], strict=False)
        )


def recovered(since: Any, time_constant: Any) -> Any:
    """Return what a slope of 1, which fades with that time constant, has added after `since`."""
    return -time_constant * np.expm1(-since / time_constant)
