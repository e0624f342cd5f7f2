"""The time of day, where it has a column of its own beside the date's."""

import re

import numpy as np

from .cells import Table
from .dates import is_clock

_HOUR_NAME = re.compile(r"hour|hr|hh|stunde", re.I)
_CLOCK_NAME = re.compile(r"time|hhmm(?:ss)?|uhrzeit|zeit|heure|hora", re.I)
_CLOCK = re.compile(r"(\d\d?)[.h](\d\d)(?:\.(\d\d))?")


def clock_column(table: Table, dated: list[int]) -> int | None:
    """One that is spelt as 13:30."""
    return next((i for i in dated if is_clock(table.body.text[0, i])), None)


def unusual_clock(table: Table, free: list[int]) -> tuple[int, np.ndarray] | None:
    """A column of hours, or of clocks as 1330 or 13.30.00; and its times since midnight."""
    for i in free:
        is_hour = bool(_HOUR_NAME.fullmatch(table.names[i]))
        if is_hour or _CLOCK_NAME.fullmatch(table.names[i]):
            seconds = _seconds(table.body.text[:, i], is_hour)
            if seconds is not None and 0 <= seconds.min() <= seconds.max() <= 86_400:
                return i, seconds.round().astype("m8[s]")
    return None


def _seconds(cells: np.ndarray, is_hour: bool) -> np.ndarray | None:
    if all(cell.isdecimal() for cell in cells):
        numbers = cells.astype(float)
        if numbers.max() <= 24:
            return 3600 * numbers if is_hour else None
        hours, rest = np.divmod(numbers * (100 if numbers.max() <= 2400 else 1), 10_000)
        minutes, seconds = np.divmod(rest, 100)
    elif is_hour and all(re.fullmatch(r"\d+(?:[.,]\d+)?(?:e[-+]\d+)?", cell) for cell in cells):
        return 3600 * np.array([cell.replace(",", ".") for cell in cells], float)
    elif all(found := [_CLOCK.fullmatch(cell) for cell in cells]):
        hours, minutes, seconds = np.array([own.groups("0") for own in found if own], float).T
    else:
        return None
    is_clock_like = max(minutes.max(), seconds.max()) < 60
    return 3600 * hours + 60 * minutes + seconds if is_clock_like else None
