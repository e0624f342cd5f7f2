"""Which of a table's columns tell the time, and the labels that they make."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import InputError, listed, warn
from ...inputs.columns import TIME_NAME, holds_years, is_key_name
from ...inputs.frames import calendar_parts, dates_from_parts
from ...inputs.times import are_decimal_years
from ...stats.settings import FEWEST_STEPS
from .cells import Cells, Table, TableFormat
from .dates import is_clock, month_number, parse_dates
from .numbers import parse_numbers
from .numeric_dates import (
    DATE_NAME,
    DATE_WORD,
    dates_in_counts,
    dates_in_decimals,
    dates_in_digits,
)
from .time_of_day import clock_column, unusual_clock

INDEX_NAME = re.compile(
    r"(?:unnamed.*|#|no\.?|id|idx|index|row|t|time|timestamp|step|dates?|year|month|week|day|"
    r"period|locus|pos|position|sample|frame|volume_index|record|seconds|jahr|zeit)"
    r"(?:\s*[(\[].*|_s|_ms)?",
    re.I,
)
_STEP_NAME = re.compile(
    r"days|weeks|months|hours?|cycle|visit|time_?(?:point|step)|tr|volume", re.I
)
_STAMP_NAME = re.compile(r"update|modif|creat|process|releas|publish|download|retriev", re.I)
_CALENDAR = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "second", "quarter")},
    **dict.fromkeys(("doy", "dayofyear", "day_of_year", "yday"), "day_of_year"),
}
# What may follow a year in a table without a header, and the largest value that each may have.
_UNNAMED: tuple[dict[str, range], ...] = (
    {"quarter": range(4, 5)},
    {"month": range(5, 13)},
    {"doy": range(54, 367)},
    {"month": range(1, 13), "day": range(13, 32)},
    {"month": range(1, 13), "day": range(1, 32), "hour": range(12, 25)},
)
ROW = "row"  # as `dim`, it counts the rows
_SURELY_SORTED = 20  # so many rising values are no chance


class Time(NamedTuple):
    columns: list[int]
    labels: np.ndarray | None
    indexes: list[int]  # other columns that only number the rows
    reading: str = ""  # of numbers that were taken for dates


def find_time(
    table: Table, kinds: list[str], chosen: int | None, series: list[int], spelling: TableFormat
) -> Time:
    """Find the columns that hold the time, and read them.

    `chosen` is the column that the user named as the time, and `series` are those named as series.
    """
    names = table.names
    body = table.body
    free = [i for i in range(len(names)) if i not in series]
    numbers = [i for i in free if kinds[i] == "number"]
    counters = [i for i in numbers if _is_counter(table, i, spelling)]
    parts = {part: names.index(n) for part, n in calendar_parts(names[i] for i in free).items()}
    dated = [i for i in free if kinds[i] == "date"]
    coded = [i for i in numbers if _holds_coded_dates(table, i, spelling)]
    named = [i for i in free if INDEX_NAME.fullmatch(names[i]) and i in (*counters, 0)]
    named += [i for i in free if TIME_NAME.fullmatch(names[i]) and i not in named]
    named.sort(key=lambda i: bool(TIME_NAME.fullmatch(names[i])))
    row_names = [0] * (0 in numbers and _has_row_names(table))
    if not any(names) and not dated and chosen is None:
        parts = _unnamed_parts(table, numbers, spelling)
    if "year" not in parts and (months := _month_codes(table, free)):
        parts = months
    if chosen is None:
        has_rival = bool(parts or coded or any(TIME_NAME.fullmatch(names[i]) for i in numbers))
        chosen = _among_dates(table, dated, has_rival)
    if chosen is None and not parts and not coded:
        chosen = _days_beside_a_clock(table, dated, numbers)
    if parts and (chosen is None or chosen == parts["year"]):
        columns = list(parts.values())
        # An hour may be a clock, as 1330, or the day's last, as 24.
        clock = unusual_clock(table, [parts["hour"]]) if "hour" in parts else None
        if clock is not None:
            parts = {part: i for part, i in parts.items() if part != "hour"}
        dates = _from_parts(body.part(slice(None), list(parts.values())), list(parts))
        dates = dates if clock is None else dates + clock[1]
        return Time(columns, dates, sorted({*counters, *coded, *row_names} - {*columns}))
    if chosen is None:
        unique_text = kinds[0] == "text" and len(set(body.text[:, 0])) == len(body.text)
        named = [i for i in named if kinds[i] != "date"]
        is_timed = any(TIME_NAME.fullmatch(names[i]) for i in named)
        years = [] if coded or is_timed else _years(table, numbers, spelling)
        is_timed |= bool(years)
        steps = [] if coded or is_timed else _steps_of_each_series(table, kinds, free, spelling)
        found = (
            coded[:1] or years or steps or named or counters or [0] * (unique_text and 0 in free)
        )
        chosen = found[-1] if found else None
    if chosen is None:
        _check_first_is_no_time(table, numbers, spelling)
        return Time([], None, row_names)
    column = body.part(slice(None), [chosen])
    indexes = [i for i in sorted({*counters, *coded, *row_names}) if i != chosen]
    clocks = []
    if kinds[chosen] == "date" or spelling.date_format is not None:
        beside = clock_column(table, [i for i in dated if i != chosen])
        clocks = [] if beside is None else [beside]
        if clocks and spelling.date_format is None:
            column = column._replace(text=column.text + " " + body.text[:, clocks])
        labels = parse_dates(column, spelling.date_format)
        reading = ""
        if clocks and spelling.date_format is not None and _are_repeated_days(labels):
            labels = labels + parse_dates(body.part(slice(None), clocks), None)
    elif kinds[chosen] == "number":
        labels, reading = _numbers_or_dates(column, names[chosen], spelling)
    else:
        return Time([chosen], column.text[:, 0], indexes)
    calendar = [i for i in numbers if names[i].lower() in _CALENDAR and i != chosen]
    said = [*clocks, *(i for i in calendar if _repeats(table, i, labels))]
    if labels.dtype.kind == "M" and _are_repeated_days(labels):
        clock = unusual_clock(table, [i for i in free if i not in (chosen, *said)])
        if clock is not None and not _has_a_row_a_key(table, kinds, labels, [chosen, clock[0]]):
            said.append(clock[0])
            labels = labels + clock[1]
    return Time([chosen, *said], labels, [i for i in indexes if i not in said], reading)


def _days_beside_a_clock(table: Table, dated: list[int], numbers: list[int]) -> int | None:
    """A record of a few days has too few dates to pass for the time by themselves."""
    text = table.body.text
    named = [i for i in numbers if DATE_WORD.search(table.names[i]) and len(text[0, i]) == 8]
    days = [*dated, *(i for i in named if dates_in_digits(text[:, i]))]
    varying = [i for i in days if len(set(text[:, i])) > 1]
    observed = [i for i in varying if not _STAMP_NAME.search(table.names[i])]
    return observed[0] if observed and unusual_clock(table, numbers) else None


def _are_repeated_days(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("M8[D]")).all()) and not pd.Index(dates).is_unique


def _has_a_row_a_key(table: Table, kinds: list[str], days: np.ndarray, taken: list[int]) -> bool:
    """Whether days recur only for a long table's series, so that its "time" is a mere value."""
    keys = (i for i, name in enumerate(table.names) if kinds[i] == "text" or is_key_name(name))
    columns = (table.body.text[:, i] for i in keys if i not in taken)
    return any(
        2 * len(set(own)) <= len(own) and pd.MultiIndex.from_arrays([days, own]).is_unique
        for own in columns
    )


def _has_row_names(table: Table) -> bool:
    """R and pandas keep the rows' old numbers, without a name, through sorting and joining."""
    cells = table.body.text[:, 0]
    if table.names[0] or not all(table.names[1:]) or len(table.names) < 2:
        return False
    if not all(cell.isdecimal() for cell in cells):
        return False
    return len(set(cells)) == len(cells) or bool(np.mean(np.diff(cells.astype(float)) == 1) > 0.5)


def _month_codes(table: Table, free: list[int]) -> dict[str, int]:
    """A year, and a "period" of M01 to M12 or Q01 to Q04, as labour statistics come."""
    columns = {table.names[i].lower(): i for i in free}
    if not {"year", "period"} <= columns.keys():
        return {}
    codes = set(table.body.text[:, columns["period"]])
    for part, pattern in (("month", r"M\d\d"), ("quarter", r"Q0?\d")):
        if all(re.fullmatch(pattern, code) for code in codes):
            return {"year": columns["year"], part: columns["period"]}
    return {}


def _steps_of_each_series(
    table: Table, kinds: list[str], free: list[int], spelling: TableFormat
) -> list[int]:
    """Of a long table without dates: the column that rises anew for each value of a key."""
    names = table.names
    text = table.body.text
    keys = [i for i in free if kinds[i] == "text" or is_key_name(names[i])]
    named = [i for i in free if INDEX_NAME.fullmatch(names[i]) or _STEP_NAME.fullmatch(names[i])]
    unnamed = [0] * (0 in free and any(names) and not names[0])
    for i in (*named, *unnamed):
        if kinds[i] != "number" or i in keys:
            continue
        values = _numbers(table, i, spelling)
        if values is None or not FEWEST_STEPS <= len(set(values)) <= len(values) / 1.5:
            continue
        for key in keys:
            steps = pd.Series(values).groupby(text[:, key]).diff().dropna()
            if len(steps) > len(values) / 2 and (steps > 0).all():
                return [i]
    return []


def _among_dates(table: Table, dated: list[int], has_rival: bool) -> int | None:
    """The first column of dates that is not a mere stamp of the export."""
    text = table.body.text
    days = [i for i in dated if not is_clock(text[0, i])]
    clocks = [i for i in dated if i not in days]
    varying = [i for i in days if len(set(text[:, i])) >= min(FEWEST_STEPS, len(text))]
    observed = [i for i in varying if not _STAMP_NAME.search(table.names[i])]
    found = observed or (days + clocks if clocks else [] if has_rival else varying or days)
    return found[0] if found else None


def _numbers(table: Table, column: int, spelling: TableFormat) -> np.ndarray | None:
    try:
        return parse_numbers(table.body.part(slice(None), [column]), [""], spelling.decimal)[:, 0]
    except InputError:
        return None


def _is_sorted(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_counter(table: Table, column: int, spelling: TableFormat) -> bool:
    """Whether a column numbers the rows: it is named so and sorted, or it is first and counts."""
    name = table.names[column]
    is_named = INDEX_NAME.fullmatch(name) or (any(table.names) and not name and not column)
    if not (is_named or column == 0) or len(table.names) < 2:
        return False
    values = _numbers(table, column, spelling)
    if values is None or len(values) < 2:
        return False
    steps = np.diff(values)
    if is_named and _is_sorted(values):
        # An id that recurs names series, and a constant is no time.
        return name.lower() != "id" or bool(steps.all())
    return bool(column == 0 and steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _holds_coded_dates(table: Table, column: int, spelling: TableFormat) -> bool:
    """Whether its numbers are dates, by their spelling or size and by its name or place."""
    name = table.names[column]
    cells = table.body.text[:, column]
    is_named = bool(DATE_WORD.search(name)) and not _STAMP_NAME.search(name)
    if not (is_named or column == 0) or len(table.names) < 2:
        return False
    values = _numbers(table, column, spelling)
    if values is None or np.isnan(values).any() or len(set(values)) < FEWEST_STEPS:
        return False
    if dates_in_digits(cells):
        is_monthly = "." in cells[0][:3] and len(set(values // 1)) >= FEWEST_STEPS
        return is_named or is_monthly or (len(cells[0]) >= 8 and _is_sorted(values))
    if is_named and dates_in_counts(values, name):
        return True
    return is_named and are_decimal_years(values) and _is_sorted(values)


def _check_first_is_no_time(table: Table, numbers: list[int], spelling: TableFormat) -> None:
    values = _numbers(table, 0, spelling) if 0 in numbers and len(table.names) > 1 else None
    if values is None or len(values) < _SURELY_SORTED:
        return
    if _is_sorted(values) and 2 * len(set(values)) > len(values):
        name = table.titles[0]
        raise InputError(
            f"{name!r} of {table.body.origin} is sorted, and could be the time or a series: "
            f'give --dim "{name}" for the first, or --dim {ROW} to count the rows'
        )


def _years(table: Table, numbers: list[int], spelling: TableFormat) -> list[int]:
    """Return the column of years, whatever its name, if there is one."""
    likely = [i for i in numbers if re.fullmatch(r"[12]\d{3}(?:\.0+)?", table.body.text[0, i])]
    found = [i for i in likely if holds_years(_numbers(table, i, spelling))]
    if len(found) > 1:
        raise InputError(
            f"the time of {table.body.origin} could be any of "
            f"{listed(table.titles[i] for i in found)}: name it with --dim"
        )
    return found if len(table.names) > 1 else []


def _unnamed_parts(table: Table, numbers: list[int], spelling: TableFormat) -> dict[str, int]:
    """Of a table without a header: a year that recurs, and what follows it to tell rows apart."""
    leading = [i for i in numbers[:5] if i + 1 < len(table.names)]
    columns = [_numbers(table, i, spelling) for i in leading]
    first = next((k for k, values in enumerate(columns[:2]) if holds_years(values, 1)), None)
    if first is None or pd.Index(columns[first]).is_unique:
        return {}
    for titles in _UNNAMED:
        parts = dict(zip(titles, columns[first + 1 :], strict=False))
        fits = len(parts) == len(titles) and all(
            values is not None and (values % 1 == 0).all() and values.max() in titles[title]
            for title, values in parts.items()
        )
        if fits and not pd.DataFrame({"year": columns[first], **parts}).duplicated().any():
            return dict(zip(["year", *titles], leading[first:], strict=False))
    return {}


def _repeats(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether a column such as "year" only says again what the dates say."""
    if dates.dtype.kind != "M":
        return False
    part = getattr(pd.DatetimeIndex(dates), _CALENDAR[table.names[column].lower()])
    return bool((pd.to_numeric(table.body.text[:, column], errors="coerce") == part).all())


def _from_parts(cells: Cells, titles: list[str]) -> np.ndarray:
    def as_number(cell: str) -> str:
        return str(month_number(cell.lower()) or "") if cell.isalpha() else cell.lstrip("QMWqmw")

    cells = cells._replace(text=np.vectorize(as_number, [object])(cells.text))
    dates = dates_from_parts(pd.DataFrame(parse_numbers(cells, titles, None), columns=titles))
    if dates.hasnans:
        raise InputError(
            f"{cells.at(dates.isna().argmax())}: {listed(titles)} make no date; correct them, or "
            "delete the row"
        )
    return np.asarray(dates.values)


def _numbers_or_dates(column: Cells, name: str, spelling: TableFormat) -> tuple[np.ndarray, str]:
    values = parse_numbers(column, [name], spelling.decimal)[:, 0]
    if not np.isfinite(values).all():
        row = int(np.isfinite(values).argmin())
        raise InputError(
            f"{column.at(row)}: {name or 'the index'} is missing; fill it in, or delete the row"
        )
    is_named = DATE_NAME.fullmatch(name) or DATE_WORD.search(name)
    first = column.text[0, 0]
    may_be_dates = is_named or not name or len(first) == 8 or first[2:3] == "."
    if may_be_dates and (found := dates_in_digits(column.text[:, 0]) or dates_in_decimals(values)):
        return found
    if is_named and (found := dates_in_counts(values, name)):
        if "days" in found[1]:  # other programs count from other days
            warn(f"{name!r} in {column.origin} was read as {found[1]}")
        return found
    return values.astype(np.int64) if (values % 1 == 0).all() else values, ""
