"""Which of a result's changes an output shows, and the checks of that choice."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import InputError, listed
from ..forms import codes_by_name
from ..inputs.options import is_number
from ..inputs.times import spelled

PICKS = ("largest", "first", "last")


class Choice(NamedTuple):
    """The arguments of `select`, and those of the patches and the events."""

    direction: str | None = None  # "any" asks for a map of dates too
    band: Any = None
    between: Any = None
    min_jump: float | None = None
    min_before: float | None = None
    min_strength: float | None = None
    form: Any = None
    where: Any = None
    pick: str | None = None
    min_pixels: int = 1
    within: int | None = None
    tr: float | None = None

    @property
    def sign(self) -> str | None:
        return None if self.direction == "any" else self.direction

    @property
    def forms(self) -> list[Any]:
        return self.form.split(",") if isinstance(self.form, str) else list(np.ravel(self.form))

    @property
    def is_by_series(self) -> bool:
        """Whether it asks for each series' own change, and so for a map of dates."""
        return bool(self.direction or self.pick or self.band is not None or self.min_pixels > 1)

    @property
    def tells_series_apart(self) -> bool:
        """Whether it may keep a shared change in some series, and drop it in others."""
        limits = self.sign, self.min_jump, self.min_before, self.where, self.pick
        return self.min_pixels > 1 or any(limit is not None for limit in limits)

    @property
    def selects(self) -> bool:
        limits = self.band, self.between, self.min_strength, self.form
        return self.tells_series_apart or any(limit is not None for limit in limits)

    def check(self, bands: list[Any] | None) -> None:
        """Refuse what no result with those bands could follow."""
        if self.direction not in (None, "any", "up", "down"):
            raise InputError(f'direction must be "up", "down" or None, not {self.direction!r}')
        if self.pick not in (None, *PICKS):
            raise InputError(f"pick must be one of {listed(PICKS)}, not {self.pick!r}")
        for name in ("min_jump", "min_before", "min_strength"):
            if (value := getattr(self, name)) is not None and not (
                is_number(value) and value == value
            ):
                raise InputError(f"{name} must be a number, not {value!r}")
        if (self.min_jump or 0) < 0:
            raise InputError('min_jump is a size without its sign: for falls, add direction="down"')
        if self.form is not None and not set(self.forms) <= codes_by_name().keys():
            raise InputError(f"form must be among {listed(codes_by_name())}, not {self.form!r}")
        if self.band is None:
            needs_band = self.sign or self.min_jump is not None or self.min_before is not None
            if needs_band and len(bands or ()) > 1:
                what = "a direction" if self.sign else "a size or a level"
                raise InputError(f"{what} needs a band (--band): choose from {listed(bands or ())}")
        elif bands is None:
            raise InputError(
                "band applies only to a result made with bands (--bands): leave it unset"
            )
        elif str(self.band) not in map(str, bands):
            raise InputError(f"there is no band {self.band!r}: choose from {listed(bands)}")


def steps_between(labels: np.ndarray, between: Any) -> tuple[int, int]:
    """Return the first step, and the one after the last, which are equal if there are none.

    As in `sel`, both ends count, and "2019" is the whole of that year.
    """
    if isinstance(between, str) or np.shape(between) != (2,):
        raise InputError(
            f'between takes a first and a last date, as ("2018", "2019-06"), not {between!r}'
        )
    steps = xr.DataArray(np.arange(len(labels)), {"time": labels})
    try:
        kind = float if labels.dtype.kind in "iuf" else str
        ends = [kind(end) if isinstance(end, str | int | np.integer) else end for end in between]
        inside = steps.sel(time=slice(*ends)).values
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"between={between!r} cannot be compared with the dates: {error}"
        ) from error
    return (inside[0], inside[-1] + 1) if len(inside) else (0, 0)


def check_between(labels: np.ndarray, between: Any) -> None:
    if between is not None and not steps_between(labels, between)[1]:
        span = " to ".join(spelled(label) for label in labels[[0, -1]])
        raise InputError(f"between={between!r} holds none of the dates, which run from {span}")
