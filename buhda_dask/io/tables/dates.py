"""A column of dates in any common spelling. Day and month are never swapped on a guess."""

import contextlib
import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...inputs.times import PIVOT_YEAR
from .cells import Cells
from .numbers import without_flag

# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|déc|dic",
)
_ZONES = {  # hours ahead of UTC
    **{"utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7},
}
_CLOCK = re.compile(
    r"(?:^|[\sT,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap])?(?(4)\.?m\.?)"
    rf"\s*(z|{'|'.join(_ZONES)})?(?:([-+])(\d\d):?(\d\d)?)?$",
    re.I,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[T _](\d\d):?(\d\d)(?::?(\d\d))?Z?")
_RESPELT = (  # to a date and then a clock
    (re.compile(r"(\d\d[A-Za-z]{3}\d\d(?:\d\d)?):(\d\d:.*)"), r"\1 \2"),  # SAS
    (re.compile(r"([A-Za-z ]+\d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+)?) (\d{4})"), r"\1 \3 \2"),  # ctime
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.I)
_MONTHS_IN = {"m": 1, "q": 3, "s": 6, "h": 6}

Date = tuple[int, int, int]


def month_number(word: str) -> int | None:
    if len(word) > 10 or word[:1] in "-0123456789":
        return None
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, word)), None)


def _readings(text: str) -> dict[str, Date]:
    """The date under each order of its parts; under "any" where the spelling settles that."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b", "", _WEEKDAY.sub("", text).lower())
    if (start := _start_of_period(text)) is not None:
        return {"any": start}
    parts = re.findall(r"\d+|[^\W\d_年月日]+", text)
    words, digits = [p for p in parts if not p.isdecimal()], [p for p in parts if p.isdecimal()]
    if not all(len(p) in (1, 2, 4) for p in digits) or not 2 <= len(parts) <= 3 or text[0] in "-+(":
        return {}
    sizes, numbers = [len(p) for p in digits], [int(p) for p in digits]
    if words:
        if len(words) > 1 or (month := month_number(words[0])) is None or sizes[-1] + sizes[0] < 3:
            return {}
        if len(numbers) == 1:
            return {"any": (numbers[0], month, 1)}
        year, day = numbers if sizes[0] == 4 else numbers[::-1]
        return {"any": (year, month, day)}
    if len(numbers) == 2:
        if not re.fullmatch(r"\d+[-/]\d+", text) or sizes.count(4) != 1:
            return {}
        return {"any": (max(numbers), min(numbers), 1)}
    if "," in text:
        return {}
    a, b, c = numbers
    if sizes[0] == 4:
        return {"any": (a, b, c)}
    orders = {"%d/%m/%Y": (c, b, a), "%m/%d/%Y": (c, a, b)}
    return orders if sizes[2] == 4 else orders | {"%y/%m/%d": (a, b, c)}


def _start_of_period(text: str) -> Date | None:
    """Of 2019-q2, q2 2019, 2q19, 2019m04, 2019-s1, 2019-w05, or a day of the year as 2019-123."""
    if period := re.fullmatch(r"(\d{4})[\s:-]*([qmshw])(\d\d?)(?:-?(\d))?", text):
        year, unit, count, weekday = period.groups()
    elif period := re.fullmatch(r"([qshw])(\d\d?)[\s/-]*(\d{4})", text):
        (unit, count, year), weekday = period.groups(), None
    elif period := re.fullmatch(r"(?:([1-4])q[\s'-]?|q([1-4])[\s'-])(\d\d|\d{4})", text):
        return int(period[3]), 3 * int(period[1] or period[2]) - 2, 1
    elif period := re.fullmatch(r"(?:a|doy)([12]\d{3})(\d{3})|([12]\d{3})[-_/](\d{3})", text):
        (year, count), unit, weekday = filter(None, period.groups()), "d", None
    else:
        return None
    if unit in _MONTHS_IN:
        return None if weekday else (int(year), _MONTHS_IN[unit] * (int(count) - 1) + 1, 1)
    with contextlib.suppress(ValueError):
        if unit == "w":
            date = datetime.date.fromisocalendar(int(year), int(count), int(weekday or 1))
        else:
            date = datetime.datetime.strptime(year + count, "%Y%j")
        return date.year, date.month, date.day
    return None


def unflagged_time(cell: str) -> str:
    """Without the mark of 2019-11 p. A month, or a word after a clock, only looks like one."""
    if ":" in cell or month_number(cell.rpartition(" ")[2]):
        return cell
    return without_flag(cell)


def _split_clock(cell: str) -> tuple[str, float | None]:
    """The date's text, and the seconds into its day, in UTC."""
    cell = unflagged_time(cell)
    for pattern, order in _RESPELT:
        if found := pattern.fullmatch(cell):
            cell = found.expand(order)
    if compact := _COMPACT.fullmatch(cell):
        year, month, day, hour, minute, second = compact.groups("00")
        cell = f"{year}-{month}-{day} {hour}:{minute}:{second}"
    if not (clock := _CLOCK.search(cell)):
        return cell, None
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    offset = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0)) if sign else 0
    offset += 60 * _ZONES.get((zone or "").lower(), 0)
    seconds = 60 * (60 * hours + int(minute) - offset) + float((second or "0").replace(",", "."))
    return cell[: clock.start()], seconds


def is_date(cell: str) -> bool:
    text, clock = _split_clock(cell)
    if not text:
        return clock is not None
    return any(1 <= m <= 12 and 1 <= d <= 31 for _, m, d in _readings(text).values())


def is_clock(cell: str) -> bool:
    return bool(cell) and not _split_clock(cell)[0]


def parse_dates(column: Cells, date_format: str | None) -> np.ndarray:
    cells = column.text[:, 0]
    if date_format is not None:
        try:
            dates = pd.to_datetime(cells, format=date_format, errors="coerce", utc=True)
        except ValueError as error:
            raise InputError(f"{date_format!r} is no date format: write it as %d/%m/%Y") from error
        return _complete(column, [dates.tz_convert(None).values], f"in the form {date_format}")[0]
    if all(re.match(r"\d{4}-\d\d-\d\d", cell) for cell in cells[:: len(cells) // 50 + 1]):
        dates = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if not dates.hasnans:
            return np.asarray(dates.tz_convert(None).values)
    texts, clocks = zip(*map(_split_clock, cells), strict=True)
    within_day = (np.nan_to_num(np.array(clocks, float)) * 1e6).round().astype("timedelta64[us]")
    if not any(texts):
        return _complete(
            column, [np.where(cells == "", np.timedelta64("NaT", "us"), within_day)], ""
        )[0]
    readings = [_readings(text) if text else {} for text in texts]
    orders = sorted({order for reading in readings for order in reading} - {"any"}) or ["any"]
    candidates = [
        _days(r.get(order, r.get("any")) for r in readings) + within_day for order in orders
    ]
    return _most_plausible(column, _complete(column, candidates, "like the others"))


def _days(dates: Iterable[Date | None]) -> np.ndarray:
    year, month, day = np.array([date or (0, 0, 0) for date in dates]).T
    if (year < 100).all():
        # A record that runs through the pivot year must not jump a century there.
        year = np.unwrap(year, period=100).astype(int)
        year += np.where(year.max() % 100 < PIVOT_YEAR, 2000, 1900) - year.max() // 100 * 100
    year = np.where(year < 100, year + np.where(year < PIVOT_YEAR, 2000, 1900), year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return np.where(real, days, np.datetime64("NaT", "D"))


def _complete(column: Cells, candidates: list[np.ndarray], how: str) -> list[np.ndarray]:
    whole = [dates for dates in candidates if not np.isnat(dates).any()]
    if whole:
        return whole
    row = int(np.isnat(min(candidates, key=lambda dates: np.isnat(dates).sum())).argmax())
    what = (
        f"{column.text[row, 0]!r} is not a date {how}"
        if column.text[row, 0]
        else "the date is missing"
    )
    raise InputError(f"{column.at(row)}: {what}; correct it, or delete the row")


def _most_plausible(column: Cells, candidates: list[np.ndarray]) -> np.ndarray:
    """Read the wrong way, the first of each month makes twelve days running and then a long gap."""

    def unevenness(dates: np.ndarray) -> float:
        gaps = np.diff(np.unique(dates)) / np.timedelta64(1, "s")
        ordered = (dates[1:] >= dates[:-1]).all() or (dates[1:] <= dates[:-1]).all()
        return (gaps.max() / np.median(gaps) if len(gaps) else 1.0) * (1 if ordered else 1e6)

    best, *others = sorted(candidates, key=unevenness)
    for other in others:
        if (other != best).any() and unevenness(other) < 10 * unevenness(best):
            row = int((other != best).argmax())
            raise InputError(
                f"{column.at(row)}: {column.text[row, 0]!r} could be {str(best[row])[:10]} or "
                f"{str(other[row])[:10]}; name the order with --date-format, such as %d/%m/%Y"
            )
    return best
