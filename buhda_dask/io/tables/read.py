"""From a table's columns to a panel: which one is the time, and which are series."""

import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, listed, warn
from ..places import Place
from ..stores import joined
from .cells import Cells, read_cells
from .dates import is_clock, parse_dates
from .layout import Table, column_kinds, find_table
from .numbers import parse_numbers

_DATE_NAME = re.compile(r"date|datum|fecha|data|day|month|period|time|datetime|timestamp", re.I)
_INDEX_NAME = re.compile(
    r"(?:unnamed.*|#|no\.?|id|idx|index|row|t|time|timestamp|step|date|year|month|week|day|period|"
    r"locus|pos|position|sample|frame|volume_index|seconds|jahr|zeit)(?:\s*[(\[].*|_s|_ms)?",
    re.I,
)
_SERIALS = (18_000, 60_000)  # 1949 to 2064
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


class TableFormat(NamedTuple):
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None


class _Time(NamedTuple):
    columns: list[int]
    labels: np.ndarray | None
    indexes: list[int]  # other columns that only number the rows


def read_tables(
    places: list[Place],
    names: list[str],
    dim: Hashable | None,
    sheet: str | None,
    spelling: TableFormat,
) -> xr.DataArray:
    arrays = []
    for place in places:
        table = find_table(read_cells(place, spelling.sep, spelling.encoding, sheet))
        arrays.append(_as_array(table, names, dim, spelling))
    if len(arrays) == 1:
        return arrays[0]
    first = arrays[0]["series"].values
    arrays = [a.sel(series=first) if set(a["series"].values) == set(first) else a for a in arrays]
    return joined(arrays, places, arrays[0].dims[0])


def _as_array(
    table: Table, wanted: list[str], dim: Hashable | None, spelling: TableFormat
) -> xr.DataArray:
    body, kinds = table.body, column_kinds(table.body.text)
    names = _unique([name or f"column {i + 1}" for i, name in enumerate(table.names)])
    for name in (*wanted, *([] if dim in (None, "time") else [dim])):
        if name not in names:
            raise InputError(f"{body.origin} has no column {name!r}: it has {listed(names, 40)}")
    asked = [names.index(name) for name in wanted]
    time = _find_time(table, kinds, names.index(dim) if dim in names else None, asked, spelling)
    others = [i for i in range(len(names)) if i not in (*time.columns, *time.indexes)]
    series = asked or [i for i in others if kinds[i] in ("number", "missing")]
    if not series:
        raise InputError(f"{body.origin} has no series: beside the time, its columns are text")
    _check_wide(table, names, time.labels, [*time.indexes, *others])
    unused = [*time.indexes, *(i for i in others if kinds[i] == "text")]
    left_out = [table.names[i] for i in unused if table.names[i]]
    if left_out and not asked:
        warn(f"left out the text or index columns of {body.origin}: {listed(left_out)}")
    values = parse_numbers(
        body.part(slice(None), series), [names[i] for i in series], spelling.decimal
    )
    time_name = "time" if dim is None else str(dim)
    array = xr.DataArray(values, {"series": np.array(names, object)[series]}, (time_name, "series"))
    if time.labels is None:
        return array
    title = table.names[time.columns[0]] if time.labels.dtype.kind != "M" else ""
    attrs = {"long_name": title} if title else {}
    array = array.assign_coords({time_name: (time_name, time.labels, attrs)})
    newest_first = time.labels.dtype != object and (time.labels[1:] <= time.labels[:-1]).all()
    return array[::-1] if newest_first and time.labels[0] != time.labels[-1] else array


def _unique(names: list[str]) -> list[str]:
    seen: Counter[str] = Counter()
    out = []
    for name in names:
        seen[name] += 1
        out.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return out


def _find_time(
    table: Table, kinds: list[str], chosen: int | None, series: list[int], spelling: TableFormat
) -> _Time:
    names, body = table
    free = [i for i in range(len(names)) if i not in series]
    suspects = [i for i in free if i == 0 or _INDEX_NAME.fullmatch(names[i])]
    counters = [i for i in suspects if kinds[i] == "number" and _is_counter(table, i, spelling)]
    lowered = {names[i].lower(): i for i in free if kinds[i] == "number"}
    calendar = [lowered[part] for part in _CALENDAR if part in lowered]
    dated = [i for i in free if kinds[i] == "date"]
    if chosen is None and dated:
        chosen = next((i for i in dated if not is_clock(body.text[0, i])), dated[0])
    if chosen is None and "year" in lowered and "month" in lowered:
        return _Time(
            calendar,
            _from_parts(body.part(slice(None), calendar), calendar, names),
            [i for i in counters if i not in calendar],
        )
    if chosen is None:
        named = [i for i in free if _INDEX_NAME.fullmatch(names[i]) and i in (*counters, 0)]
        named += [i for i in free if names[i].lower() in ("time", "date", "timestamp")]
        unique_text = kinds[0] == "text" and len(set(body.text[:, 0])) == len(body.text)
        found = named or counters or [0] * (unique_text and 0 in free)
        chosen = found[-1] if found else None
    if chosen is None:
        return _Time([], None, [])
    column, indexes = body.part(slice(None), [chosen]), [i for i in counters if i != chosen]
    if kinds[chosen] == "date" or spelling.date_format is not None:
        clocks = [i for i in dated if i != chosen and is_clock(body.text[0, i])]
        if clocks and spelling.date_format is None:
            column = column._replace(text=column.text + " " + body.text[:, clocks[:1]])
        dates = parse_dates(column, spelling.date_format)
        parts = [i for i in calendar if _repeats(table, i, dates)]
        return _Time([chosen, *parts], dates, [i for i in indexes if i not in parts])
    if kinds[chosen] == "number":
        return _Time([chosen], _numbers_or_dates(column, names[chosen], spelling), indexes)
    return _Time([chosen], column.text[:, 0], indexes)


def _repeats(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether a column such as "year" only says again what the dates say."""
    if dates.dtype.kind != "M":
        return False
    part = getattr(pd.DatetimeIndex(dates), table.names[column].lower())
    return bool((pd.to_numeric(table.body.text[:, column], errors="coerce") == part).all())


def _check_wide(
    table: Table, names: list[str], labels: np.ndarray | None, columns: list[int]
) -> None:
    """A long table has each time over again, once for each value of some column."""
    if labels is None or (times := len(pd.unique(labels))) > len(labels) / 2:
        return
    for i in columns:
        keys = table.body.text[:, i]
        is_key = not pd.MultiIndex.from_arrays([labels, keys]).has_duplicates
        if is_key and len(set(keys)) * times <= 2 * len(labels):
            raise InputError(
                f"{table.body.origin} seems to have a row for each time and {names[i]!r}: pivot "
                "it, so that each series has its own column"
            )


def _is_counter(table: Table, column: int, spelling: TableFormat) -> bool:
    """Whether a column numbers the rows: it is named so and sorted, or it is first and counts."""
    try:
        values = parse_numbers(table.body.part(slice(None), [column]), [""], spelling.decimal)
    except InputError:
        return False
    steps = np.diff(values[:, 0])
    if len(table.names) < 2 or not len(steps):
        return False
    named = _INDEX_NAME.fullmatch(table.names[column]) or (
        any(table.names) and not table.names[column]
    )
    if named and ((steps >= 0).all() or (steps <= 0).all()):
        return True
    return bool(column == 0 and steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0))


def _from_parts(cells: Cells, columns: list[int], names: list[str]) -> np.ndarray:
    titles = [names[i].lower() for i in columns]
    parts = pd.DataFrame(parse_numbers(cells, titles, None), columns=titles)
    dates = pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce")
    if dates.hasnans:
        raise InputError(f"{cells.at(dates.isna().argmax())}: {listed(titles)} make no date")
    return np.asarray(dates.values)


def _numbers_or_dates(column: Cells, name: str, spelling: TableFormat) -> np.ndarray:
    values = parse_numbers(column, [name], spelling.decimal)[:, 0]
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise InputError(
            f"{column.at(row)}: {name or 'the index'} is missing; fill it in, or delete the row"
        )
    if _DATE_NAME.fullmatch(name) or not name:
        for layout, digits in (("%Y%m%d", 8), ("%Y%m", 6), ("%Y%m%d%H%M%S", 14)):
            if all(
                re.fullmatch(rf"(?:18|19|20)\d{{{digits - 2}}}", cell) for cell in column.text[:, 0]
            ):
                dates = pd.to_datetime(column.text[:, 0], format=layout, errors="coerce")
                if not dates.hasnans:
                    return np.asarray(dates.values)
    if _DATE_NAME.fullmatch(name) and _SERIALS[0] < values.min() <= values.max() < _SERIALS[1]:
        warn(f"{name!r} in {column.origin} was read as a spreadsheet's days since 1900")
        return np.datetime64("1899-12-30") + (values * 86_400).round().astype("timedelta64[s]")
    return values.astype(np.int64) if (values % 1 == 0).all() else values
