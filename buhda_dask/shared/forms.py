"""The shapes among which a change of the whole panel is chosen."""

from typing import ClassVar

import numpy as np

FORMS: dict[str, "Form"] = {}


class Form:
    """A change that begins at step `start` and is complete at `start + duration - 1`.

    A subclass takes part in the search as soon as it is defined.
    """

    name: ClassVar[str]
    segments: ClassVar[str] = "constant"  # the value of that option under which it competes
    parts: ClassVar[int] = 1  # coefficients that a series has for it
    shortest: ClassVar[int] = 1
    longest: ClassVar[int | None] = 1  # None for no limit
    odds: ClassVar[float] = 1.0  # its prior odds against a jump

    def __init_subclass__(cls) -> None:
        FORMS[cls.name] = cls()

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """(step, change, part): what a coefficient of 1 adds. `time` is that of each step."""
        raise NotImplementedError


def forms_for(segments: str) -> list[Form]:
    """The briefest comes first: every candidate starts in that form."""
    competing = (form for form in FORMS.values() if form.segments == segments)
    return sorted(competing, key=lambda form: (form.shortest, -form.odds, form.name))


class Level(Form):
    name = "level"

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        return (np.arange(len(time))[:, None] >= start)[..., None].astype(float)


class Line(Form):
    name = "line"
    segments = "linear"
    parts = 2

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        is_after = np.arange(len(time))[:, None] >= start
        since = time[:, None] - (time[start - 1] + time[start]) / 2
        return np.stack([is_after, is_after * since], axis=-1)


class Ramp(Form):
    name = "ramp"
    shortest = 2
    longest = None
    odds = 0.003  # a thirtieth of a jump's, shared by some ten durations that data can tell apart

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        before, last = time[start - 1], time[np.minimum(start + duration, len(time)) - 1]
        rise = (time[:, None] - before) / np.maximum(last - before, 1e-12)
        return np.asarray(np.clip(rise, 0, 1, out=rise)[..., None])


class Sigmoid(Form):
    name = "sigmoid"
    shortest = 8  # a briefer one cannot be told from a ramp
    longest = None
    odds = 0.001

    def columns(self, time: np.ndarray, start: np.ndarray, duration: np.ndarray) -> np.ndarray:
        """The logistic curve that the ramp of this start and duration fits best."""
        from_middle = (np.arange(len(time))[:, None] - start + 1) / duration - 0.5
        return np.asarray((1 + np.tanh(2.6 * from_middle)) / 2)[..., None]
