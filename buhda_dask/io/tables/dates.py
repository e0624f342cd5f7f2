"""A column of dates, which pandas reads. Day and month are never swapped on a guess."""

import functools
import re
import warnings

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...inputs.times import PIVOT_YEAR
from .cells import Cells
from .numbers import without_flag

_LANGUAGES = ("en", "de", "de_AT", "fr", "es", "it", "pt", "nl")
# The codes by which statistical offices and satellites name a period, as pandas knows its start.
_PERIODS = (
    (r"(\d{4})[\s:-]*Q0?(\d)", r"\1Q\2", "mixed"),
    (r"Q(\d)[\s/'-]+(\d\d|\d{4})", r"\1Q\2", "mixed"),
    (r"(\d{4})[\s:-]*[SH]([12])", lambda m: f"{m[1]}-{6 * int(m[2]) - 5}", "%Y-%m"),
    (r"(\d{4})(?:[\s:-]*M|[-/])(\d\d?)", r"\1-\2", "%Y-%m"),
    (r"(\d{4})-?W(\d\d?)(?:-(\d))?", lambda m: f"{m[1]} {m[2]} {m[3] or 1}", "%G %V %u"),
    (r"(?:A|doy)(\d{4})(\d{3})|(\d{4})[-_/](\d{3})", r"\1\3 \2\4", "%Y %j"),
    (r"([A-Z]{3,})[-\s/']+(\d\d)", r"1 \1 \2", "mixed"),  # else the year is taken for a day
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[\d:.+TZ -]*")
_THREE_NUMBERS = r"^(\d\d?)[-./ ]+(\d\d?)[-./ ]+(\d{4}|\d\d)(?!\d)"
_CLOCK = re.compile(r"\d\d?:\d\d[\d:.,]*\s*(?:[ap]\.?m\.?)?", re.I)
# What could be a date must not pass for text, even if pandas cannot read it.
_LIKE_A_DATE = re.compile(
    r"\d{1,4}[-/年]\d\d?[-/月]\d{1,4}日?|\d\d?\.\d\d?\.\d{4}|"
    r".*\d{4}.*\d\d:\d\d.*|.*\d\d:\d\d.*\d{4}"
)


@functools.cache
def _months() -> dict[str, int]:
    from babel.dates import get_month_names

    return {
        name.lower().rstrip(".")[:length]: number
        for language in _LANGUAGES[::-1]
        for width in ("wide", "abbreviated")
        for number, name in get_month_names(width, locale=language).items()
        for length in (3, 4, None)
    }


def month_number(word: str) -> int | None:
    return _months().get(word.lower().rstrip(".")) if word[:1].isalpha() else None


def unflagged_time(cell: str) -> str:
    """Without the mark of 2019-11 p. A month, or a word after a clock, only looks like one."""
    if ":" in cell or month_number(cell.rpartition(" ")[2]):
        return cell
    return without_flag(cell)


def _in_english(word: re.Match[str]) -> str:
    number = month_number(word[0])
    return word[0] if number is None else pd.Timestamp(2000, number, 1).month_name()


def _respelt(cell: str) -> tuple[str, str]:
    """Return the cell as pandas can read it, and the format to read it with."""
    if _ISO.fullmatch(cell):  # most are, and there may be millions
        return cell, "mixed"
    cell = re.sub(r"[^\W\d_]{3,}\.?", _in_english, unflagged_time(cell))
    for pattern, spelling, layout in _PERIODS:
        if re.fullmatch(pattern, cell, re.I):
            return re.sub(pattern, spelling, cell, flags=re.I), layout  # type: ignore[call-overload]
    return cell, "mixed"


def _read(cells: np.ndarray | list[str], layout: str, **order: bool) -> pd.DatetimeIndex:
    """In UTC, with NaT for what is no date."""
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(cells, format=layout, errors="coerce", utc=True, **order)
    return dates.tz_convert(None)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell))


@functools.lru_cache(2**12)
def is_date(cell: str) -> bool:
    """Return whether a cell reads as a date or a time of day. A plain number does not."""
    if is_clock(cell) or _LIKE_A_DATE.fullmatch(cell):
        return True
    if not re.match(r"\w.*\d|\d.*\w", cell) or re.fullmatch(
        r"[\d,\se+]+|\d+\.\d+|[A-Za-z_]{0,2}\d{1,6}", cell
    ):
        return False
    text, layout = _respelt(cell)
    return bool(_read([text], layout)[0].year > 1000)  # pandas gives a missing year as 1


def parse_dates(column: Cells, date_format: str | None) -> np.ndarray:
    """Return the dates of one column, or the times since midnight if it holds only clocks."""
    cells = column.text[:, 0]
    if date_format is not None:
        try:
            dates = _read(cells, date_format)
        except (ValueError, re.error) as error:
            raise InputError(f"{date_format!r} is no date format: write it as %d/%m/%Y") from error
        return _complete(column, [dates], f"in the form {date_format}")[0]
    if is_clock(cells[0]):
        clocks = _read(np.where(cells == "", "", "1970-01-01 " + cells), "mixed")
        return _complete(column, [clocks], "or a clock")[0] - np.datetime64("1970-01-01")
    texts = np.array([_respelt(cell)[0] for cell in cells], object)
    readings = _readings(texts, _respelt(cells[0])[1])
    candidates = [_in_century(dates.where(dates.year > 1000), texts) for dates in readings]
    return _most_plausible(column, _complete(column, candidates, "like the others"))


def _readings(texts: np.ndarray, layout: str) -> list[pd.DatetimeIndex]:
    """Return the dates under each order of day, month and year that their spelling allows."""
    if not (first := re.match(_THREE_NUMBERS, texts[0])):
        return [_read(texts, layout)]
    numbers = pd.Series(texts).str.extract(_THREE_NUMBERS).astype(float).to_numpy()
    orders = [({"dayfirst": True}, 0), ({}, 1)] + [({"yearfirst": True}, 2)] * (len(first[3]) == 2)
    readings = [(_read(texts, layout, **order), numbers[:, day]) for order, day in orders]
    # pandas takes another order where the one that was asked for makes no date.
    return [dates.where(np.isnan(days) | (dates.day == days)) for dates, days in readings]


def _in_century(dates: pd.DatetimeIndex, texts: np.ndarray) -> pd.DatetimeIndex:
    """Years of two digits end before the pivot year, and do not jump a century on their way."""
    if dates.hasnans or any(re.search(r"\d{4}", text) for text in texts):
        return dates
    years = np.unwrap(dates.year % 100, period=100).astype(int)
    years += (2000 if years.max() % 100 < PIVOT_YEAR else 1900) - years.max() // 100 * 100
    return pd.DatetimeIndex([d.replace(year=year) for d, year in zip(dates, years, strict=True)])


def _complete(column: Cells, candidates: list[pd.DatetimeIndex], how: str) -> list[np.ndarray]:
    if whole := [dates.to_numpy() for dates in candidates if not dates.hasnans]:
        return whole
    row = int(min(candidates, key=lambda dates: dates.isna().sum()).isna().argmax())
    if not (cell := column.text[row, 0]):
        raise InputError(f"{column.at(row)}: the date is missing; correct it, or delete the row")
    raise InputError(
        f"{column.at(row)}: {cell!r} is not a date {how}; correct it, delete the row, or name the "
        "spelling with --date-format"
    )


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
