"""From a table's columns to a panel: which one is the time, and which are series."""

import io
import re
from collections import Counter
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, describe, listed, require, warn
from ...inputs.frames import TIME_NAME, calendar_parts, dates_from_parts, from_frame, pivoted
from ..joining import joined
from ..places import Place
from .cells import Cells, read_cells
from .dates import is_clock, month_number, parse_dates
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
        if place.suffix in (".parquet", ".pq"):
            arrays.append(_read_parquet(place, names, dim))
            continue
        cells = read_cells(place, spelling.sep, spelling.encoding, sheet)
        table = find_table(cells, turns=dim in (None, "time") or dim not in cells.text[:12])
        arrays.append(_as_array(_with_months_down(table), names, dim, spelling))
    if len(arrays) == 1:
        return arrays[0]
    first = arrays[0]["series"].values
    arrays = [a.sel(series=first) if set(a["series"].values) == set(first) else a for a in arrays]
    return joined(arrays, places, arrays[0].dims[0])


def _read_parquet(place: Place, wanted: list[str], dim: Hashable | None) -> xr.DataArray:
    require("pyarrow", "parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(place.read()))
    except ValueError as error:
        raise InputError(f"cannot open {place} as Parquet: {describe(error)}") from error
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    if missing := [name for name in wanted if name not in frame]:
        raise InputError(
            f"{place} has no column {missing[0]!r}: it has {listed(frame.columns, 40)}"
        )
    if wanted:
        telling = {*wanted, dim, *calendar_parts(frame.columns).values()}
        numbers = [n for n in frame.select_dtypes("number") if not TIME_NAME.fullmatch(str(n))]
        frame = frame.drop(columns=[name for name in numbers if name not in telling])
    array = from_frame(frame, dim)
    return array.rename({array.dims[1]: "series"})


def _with_months_down(table: Table) -> Table:
    """A row a year and a column a month is one series."""
    months = [month_number(name.lower()) if name.isalpha() else None for name in table.names]
    if (
        1 not in months
        or months[months.index(1) :][:12] != list(range(1, 13))
        or not months.index(1)
    ):
        return table
    first, text = months.index(1), table.body.text
    if not all(re.fullmatch(r"[12]\d{3}|[12]\.\d+e\+03", cell) for cell in text[:, first - 1]):
        return table
    columns = [text[:, :first].repeat(12, axis=0), np.tile(np.arange(1, 13).astype(str), len(text))]
    body = np.column_stack([*columns, text[:, first : first + 12].ravel()]).astype(object)
    names = [*table.names[: first - 1], "year", "month", "value"]
    return Table(names, table.body._replace(text=body, lines=table.body.lines.repeat(12)))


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
    if (long := _from_long(table, names, kinds, time, series, spelling)) is not None:
        return long.rename({"time": dim or "time"})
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
    parts = {part: names.index(n) for part, n in calendar_parts(names[i] for i in free).items()}
    calendar = [i for i in free if names[i].lower() in _CALENDAR and kinds[i] == "number"]
    dated = [i for i in free if kinds[i] == "date"]
    if chosen is None and dated:
        chosen = next((i for i in dated if not is_clock(body.text[0, i])), dated[0])
    if parts and (chosen is None or chosen == parts["year"]):
        columns = list(parts.values())
        dates = _from_parts(body.part(slice(None), columns), list(parts))
        return _Time(columns, dates, [i for i in counters if i not in columns])
    if chosen is None:
        named = [i for i in free if _INDEX_NAME.fullmatch(names[i]) and i in (*counters, 0)]
        named += [i for i in free if TIME_NAME.fullmatch(names[i]) and i not in named]
        named.sort(key=lambda i: bool(TIME_NAME.fullmatch(names[i])))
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
        said = [i for i in calendar if _repeats(table, i, dates)]
        hours = [i for i in calendar if names[i].lower() == "hour" and i not in said]
        if hours and len(set(dates)) < len(dates):
            hour = parse_numbers(body.part(slice(None), hours[:1]), ["hour"], spelling.decimal)[
                :, 0
            ]
            dates, said = dates + (hour * 3600).astype("timedelta64[s]"), [*said, hours[0]]
        return _Time([chosen, *said], dates, [i for i in indexes if i not in said])
    if kinds[chosen] == "number":
        return _Time([chosen], _numbers_or_dates(column, names[chosen], spelling), indexes)
    return _Time([chosen], column.text[:, 0], indexes)


def _repeats(table: Table, column: int, dates: np.ndarray) -> bool:
    """Whether a column such as "year" only says again what the dates say."""
    if dates.dtype.kind != "M":
        return False
    part = getattr(pd.DatetimeIndex(dates), table.names[column].lower())
    return bool((pd.to_numeric(table.body.text[:, column], errors="coerce") == part).all())


def _from_long(
    table: Table,
    names: list[str],
    kinds: list[str],
    time: _Time,
    series: list[int],
    spelling: TableFormat,
) -> xr.DataArray | None:
    """None unless the table has a row for each time and series."""
    labels, body = time.labels, table.body
    free = [i for i in range(len(names)) if i not in time.columns]
    if labels is None:
        for i in (i for i in free if kinds[i] == "text"):
            cells = body.text[:, i]
            if (
                1 < len(set(cells)) == 1 + np.sum(cells[1:] != cells[:-1]) <= len(cells) / 4
                and i == 0
            ):
                raise InputError(
                    f"{body.origin} seems to hold one {names[i] or 'series'} after another, but no "
                    "column is plainly the time: name it with --dim"
                )
        return None
    if len(pd.unique(labels)) == len(labels):
        return None
    numeric = [i for i in free if kinds[i] in ("number", "missing")]
    values = parse_numbers(
        body.part(slice(None), numeric), [names[i] for i in numeric], spelling.decimal
    )
    columns = {names[i]: body.text[:, i] for i in free if kinds[i] == "text"}
    for i, column in zip(numeric, values.T, strict=True):
        columns[names[i]] = column.astype(np.int64) if (column % 1 == 0).all() else column
    frame = pd.DataFrame(columns, pd.Index(labels, name="time"))
    others = tuple(names[i] for i in numeric if i not in series)
    floats = [name for name in others if frame[name].dtype.kind == "f"]
    frame = frame.drop(columns=floats)
    wide = pivoted(frame, others)
    if wide is not frame:
        if labels.dtype == object:  # text has no order but the file's
            wide = wide.reindex(pd.unique(labels))
        coords = {"time": wide.index.to_numpy(), "series": np.asarray(wide.columns, object)}
        return xr.DataArray(wide.to_numpy(np.float64), coords, ("time", "series"))
    keys = [
        name for name, column in frame.items() if column.dtype.kind == "O" and column.nunique() > 1
    ]
    if keys and len(pd.unique(labels)) <= len(labels) / 2:
        raise InputError(
            f"{body.origin} seems to have a row for each time and {keys[0]!r}, but some pairs come "
            "twice: remove those, or pivot it so that each series has its own column"
        )
    return None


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


def _from_parts(cells: Cells, titles: list[str]) -> np.ndarray:
    def as_number(cell: str) -> str:
        return str(month_number(cell.lower()) or "") if cell.isalpha() else cell.lstrip("QMWqmw")

    cells = cells._replace(text=np.vectorize(as_number, [object])(cells.text))
    dates = dates_from_parts(pd.DataFrame(parse_numbers(cells, titles, None), columns=titles))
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
