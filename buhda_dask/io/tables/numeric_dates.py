"""Dates that are written as plain numbers."""

import re

import numpy as np
import pandas as pd

DATE_NAME = re.compile(r"dates?|datum|fecha|data|days?|month|period|time|datetime|timestamp", re.I)
DATE_WORD = re.compile(
    r"date|datum|fecha|epoch|unix|ordinal|julian|^m?jd$|^days?$|^t$|^ts$|yyyy|year|^doy$"
    r"|(?<!run)(?<!up)(?<!down)(?<!life)time",  # those are durations
    re.I,
)

_DIGITS = {
    6: ("%Y%m", "a year and a month"),
    7: ("%Y%j", "a year and its day"),
    8: ("%Y%m%d", "a year, a month and a day"),
    10: ("%Y%m%d%H", "a date and an hour"),
    12: ("%Y%m%d%H%M", "a date and a time"),
    14: ("%Y%m%d%H%M%S", "a date and a time"),
}
_MONTH_AND_YEAR = re.compile(r"\d\d\.(?:18|19|20)\d\d")
_DAY = 86_400.0
# Each count's title, the names it needs, its seconds a unit, and its values in 1970 and at the
# ends of the years in which no other count falls.
_COUNTS = (
    ("modified Julian days", r".*mjd.*", _DAY, 40_587, 15_000, 90_000),
    ("a spreadsheet's days since 1900", DATE_NAME.pattern, _DAY, 25_569, 18_000, 60_000),
    ("MATLAB's day numbers", r".*(?:datenum|matlab).*", _DAY, 719_529, 693_962, 767_376),
    ("Python's ordinal days", r".*", _DAY, 719_163, 693_596, 767_010),
    ("Julian days", r".*", _DAY, 2_440_587.5, 2_415_020, 2_488_070),
    ("seconds since 1970", r".*", 1.0, 0, 3e8, 4.2e9),
    ("milliseconds since 1970", r".*", 1e-3, 0, 3e11, 4.2e12),
    ("microseconds since 1970", r".*", 1e-6, 0, 3e14, 4.2e15),
    ("nanoseconds since 1970", r".*", 1e-9, 0, 3e17, 4.2e18),
)


def dates_in_digits(cells: np.ndarray) -> tuple[np.ndarray, str] | None:
    """As 20190105, 2019005 or 01.2019; and the spelling, in words."""
    if cells[0].endswith(".0"):  # pandas writes whole numbers so, once they have been floats
        cells = np.array([cell.removesuffix(".0") for cell in cells], object)
    size = len(cells[0])
    if _MONTH_AND_YEAR.fullmatch(cells[0]):
        pattern = _MONTH_AND_YEAR
        layout = "%m.%Y"
        title = "a month and a year"
    elif size in _DIGITS:
        pattern = re.compile(rf"(?:18|19|20)\d{{{size - 2}}}")
        layout, title = _DIGITS[size]
    else:
        return None
    if not all(map(pattern.fullmatch, cells)):
        return None
    dates = pd.to_datetime(cells, format=layout, errors="coerce")
    return (
        None if dates.hasnans or (dates.strftime(layout) != cells).any() else (dates.values, title)
    )


def dates_in_counts(values: np.ndarray, name: str) -> tuple[np.ndarray, str] | None:
    """Days or seconds since an epoch, known by their size; and the count, in words."""
    for title, names, seconds, in_1970, low, high in _COUNTS:
        if re.fullmatch(names, name, re.I) and low < values.min() <= values.max() < high:
            unit, per_second = ("s", 1) if seconds == _DAY else ("us", 1e6)
            since = ((values - in_1970) * seconds * per_second).round().astype(np.int64)
            return since.astype(f"M8[{unit}]"), title
    return None


def dates_in_decimals(values: np.ndarray) -> tuple[np.ndarray, str] | None:
    """2019.01 to 2019.12 are months, and 2019.1 to 2019.4 quarters, where no year has more."""
    if not (values.min() >= 1000 and values.max() < 2500 and len(set(values // 1)) > 1):
        return None
    for scale, count, title in ((100, 12, "a year and a month"), (10, 4, "a year and a quarter")):
        parts = (values % 1 * scale).round(6)
        if set(parts) == set(range(1, count + 1)):
            months = (values // 1 - 1970) * 12 + (parts - 1) * (12 // count)
            return months.astype(np.int64).astype("M8[M]").astype("M8[s]"), title
    return None
