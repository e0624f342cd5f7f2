"""The interface of a form of change."""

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
