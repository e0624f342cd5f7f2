"""From a table's columns to a panel."""

import io
import re

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import InputError, describe, listed, note, require, warn
from ...inputs.clocks import unfolded
from ...inputs.columns import column_names, holds_years, is_key_name, note_roles
from ...inputs.frames import from_frame
from ...inputs.long_tables import widened
from ...inputs.times import UNSORTED_AT
from ..joining import joined
from ..names import chosen_names, is_named, picked_names, split_at_commas
from ..places import Place
from ..stores import Choice
from .afni import read_1d
from .cells import Table, TableFormat, read_cells
from .dates import month_number
from .kinds import column_kinds
from .layout import find_table
from .numbers import parse_numbers
from .time_column import ROW, Time, find_time


def read_tables(places: list[Place], choice: Choice, spelling: TableFormat) -> xr.DataArray:
    """Read each table as (time, series), and join them along time."""
    arrays = [_read_table(place, choice, spelling) for place in places]
    if len(arrays) == 1:
        return arrays[0]
    if choice.precedent is not None:  # to a watch, a new column is a new series
        every = np.array(list(dict.fromkeys(n for a in arrays for n in a["series"].values)), object)
        arrays = [array.reindex(series=every) for array in arrays]
    first = arrays[0]["series"].values
    arrays = [a.sel(series=first) if set(a["series"].values) == set(first) else a for a in arrays]
    return joined(arrays, places, arrays[0].dims[0])


def _read_table(place: Place, choice: Choice, spelling: TableFormat) -> xr.DataArray:
    if place.suffix in (".parquet", ".pq"):
        return _read_parquet(place, choice)
    if place.suffix == ".1d":
        return read_1d(place, choice.names, choice.exclude)
    cells = read_cells(place, spelling.sep, spelling.encoding, choice.group)
    dim = choice.dim
    if spelling.gap_words:
        cells.text[np.isin(cells.text, spelling.gap_words)] = "NA"
    table = find_table(cells, turns=dim in (None, "time") or dim not in cells.text[:12])
    return _as_array(_with_months_down(table), choice, spelling)


def _read_parquet(place: Place, choice: Choice) -> xr.DataArray:
    require("pyarrow", "parquet")
    try:
        frame = pd.read_parquet(io.BytesIO(place.read()))
    except ValueError as error:
        raise InputError(f"cannot open {place} as Parquet: {describe(error)}") from error
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    levels = [tuple(map(str, n)) if isinstance(n, tuple) else (str(n),) for n in frame.columns]
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(column_names(frame.columns), axis=1)
    titles = list(map(str, frame.columns))
    wanted = [
        frame.columns[titles.index(n)] for n in picked_names(titles, choice.names, place, levels)
    ]
    kept, left_over = _without_excluded(titles, levels, choice)
    array = from_frame(frame.iloc[:, kept], choice.dim, wanted, place)
    return _without_series(array.rename({array.dims[1]: "series"}), left_over, titles, place)


def _without_excluded(
    titles: list[str], levels: list[tuple[str, ...]], choice: Choice
) -> tuple[list[int], list[str]]:
    """The columns that stay, and the patterns that match none, as for a long table's series."""
    patterns = split_at_commas(choice.exclude, titles)
    matching = {
        pattern: {
            i
            for i, parts in enumerate(levels)
            if any(is_named(name, pattern) for name in (titles[i], *parts))
        }
        for pattern in patterns
    }
    dropped = {i for i, parts in enumerate(levels) if choice.quality in (titles[i], *parts)}
    dropped = dropped.union(*matching.values())
    kept = [i for i in range(len(titles)) if i not in dropped]
    return kept, [pattern for pattern in patterns if not matching[pattern]]


def _without_series(
    array: xr.DataArray, patterns: list[str], titles: list[str], origin: object
) -> xr.DataArray:
    if not patterns:
        return array
    names = list(map(str, array["series"].values))
    kept = chosen_names(list(dict.fromkeys([*titles, *names])), names, patterns, origin)
    return array.isel(series=np.isin(names, kept))


def _with_months_down(table: Table) -> Table:
    """A row a year and a column a month is one series."""
    months = [month_number(name.lower()) if name.isalpha() else None for name in table.names]
    if (
        1 not in months
        or months[months.index(1) :][:12] != list(range(1, 13))
        or not months.index(1)
    ):
        return table
    first = months.index(1)
    text = table.body.text
    if not all(re.fullmatch(r"[12]\d{3}|[12]\.\d+e\+03", cell) for cell in text[:, first - 1]):
        return table
    if others := table.titles[first + 12 :]:
        note(f"{table.body.origin}: left out the columns after the months: {listed(others)}")
    columns = [text[:, :first].repeat(12, axis=0), np.tile(np.arange(1, 13).astype(str), len(text))]
    body = np.column_stack([*columns, text[:, first : first + 12].ravel()]).astype(object)
    names = [*table.names[: first - 1], "year", "month", "value"]
    return Table.of(
        [(name,) for name in names],
        table.body._replace(text=body, lines=table.body.lines.repeat(12), blocks=None),
    )


def _as_array(table: Table, choice: Choice, spelling: TableFormat) -> xr.DataArray:
    origin = table.body.origin
    every_title = table.titles
    dim = choice.dim
    wanted = picked_names(every_title, choice.names, origin, table.levels)
    kept, left_over = _without_excluded(every_title, table.levels, choice)
    titles = [every_title[i] for i in kept]
    table = table.part(kept)
    if not titles or (wanted and not set(wanted) & set(titles)):
        raise InputError(
            f"exclude leaves nothing of {origin}: keep one of {listed(every_title, 40)}"
        )
    if dim not in (None, "time", ROW, *titles):
        raise InputError(f"{origin} has no column {dim!r}: it has {listed(titles, 40)}")
    asked = [titles.index(name) for name in wanted if name in titles]
    kinds = column_kinds(table.body.text)
    if dim == ROW and dim not in titles:
        time = Time([], None, [])
    else:
        chosen = titles.index(dim) if dim in titles else None
        time = find_time(table, kinds, chosen, asked, spelling)
    frame = _as_frame(table, titles, kinds, time, asked, spelling)
    frame, keys = widened(frame, [titles[i] for i in asked], origin)
    texts = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    named = {titles[i] for i, name in enumerate(table.names) if name}
    left_out = [name for name in (*(titles[i] for i in time.indexes), *texts) if name in named]
    if left_out and not (asked or keys):
        warn(f"left out the text or index columns of {origin}: {listed(left_out)}")
    elif not asked and (unnamed := [titles[i] for i in time.indexes] + texts):
        note(f"{origin}: left out the text or index columns {listed(unnamed)}")
    if not (keys or time.labels is None) and holds_years(time.labels, fewest=2):
        _check_years_come_once(time.labels, titles[time.columns[0]], origin)
    frame = frame.drop(columns=texts)
    if not frame.shape[1]:
        raise InputError(f"{origin} has no series: beside the time, its columns are text")
    time_name = "time" if dim is None else str(dim)
    series = {"series": np.asarray(frame.columns, object)}
    array = xr.DataArray(frame.to_numpy(np.float64, copy=True), series, (time_name, "series"))
    array = _without_series(array, left_over, every_title, origin)
    columns = " and ".join(repr(titles[i]) for i in time.columns)
    told = f"the column {columns}" if table.body.across is None else "across the top"
    told = f"{told}{f', as {time.reading}' * bool(time.reading)}" if columns else "the row number"
    note_roles(origin, told, list(array["series"].values), keys)
    if time.labels is None:
        return array
    title = table.names[time.columns[0]] if time.labels.dtype.kind != "M" else ""
    labels = frame.index.to_numpy() if keys else time.labels
    array = array.assign_coords(
        {time_name: (time_name, labels, {"long_name": title} if title else {})}
    )
    return array if keys or labels.dtype == object else _in_order(array, labels, table)


def _as_frame(
    table: Table,
    titles: list[str],
    kinds: list[str],
    time: Time,
    asked: list[int],
    spelling: TableFormat,
) -> pd.DataFrame:
    """Indexed by time: the columns of values, and any that might name a long table's series."""
    body = table.body
    free = [i for i in range(len(titles)) if i not in (*time.columns, *time.indexes)]
    if time.labels is None:
        _refuse_if_long(table, titles, kinds)
        free = asked or free
    others = [i for i in free if i not in asked]
    keys = {i for i in others if kinds[i] == "number" and is_key_name(titles[i])}
    kinds = [
        "text" if i in keys and _are_inexact_codes(body.text[:, i]) else kind
        for i, kind in enumerate(kinds)
    ]
    numeric = asked or [i for i in others if kinds[i] in ("number", "missing")]
    values = parse_numbers(
        body.part(slice(None), numeric), [titles[i] for i in numeric], spelling.decimal
    )
    frame = pd.DataFrame(values, columns=[titles[i] for i in numeric])
    rest = {titles[i]: pd.Series(body.text[:, i], dtype=object) for i in others if i not in numeric}
    for i in (i for i in others if i not in numeric and kinds[i] == "number"):
        rest[titles[i]] = pd.to_numeric(rest[titles[i]].str.replace(",", "."), errors="coerce")
    frame = (
        pd.concat([frame, pd.DataFrame(rest)], axis=1)[[titles[i] for i in free]] if rest else frame
    )
    return frame if time.labels is None else frame.set_axis(pd.Index(time.labels))


def _check_years_come_once(years: np.ndarray, title: str, origin: str) -> None:
    """Rows of one year would be averaged, where they are more likely its months or its series."""
    if 2 * len(set(years)) <= len(years):
        raise InputError(
            f"each year of {title!r} in {origin} has several rows, and no column tells them apart: "
            f"name one in the header, as month or week, or give --dim {ROW} to count the rows"
        )


def _are_inexact_codes(cells: np.ndarray) -> bool:
    """Whether numbers would merge some of them, as 1.1 and 1.10, or ids of 17 digits."""
    codes = pd.Series(cells).drop_duplicates()
    numbers = pd.to_numeric(codes, errors="coerce").dropna().astype(float)
    return bool(numbers.duplicated().any() or (numbers.abs() > 2**53).any())


def _refuse_if_long(table: Table, titles: list[str], kinds: list[str]) -> None:
    cells = table.body.text[:, 0]
    n_blocks = 1 + np.sum(cells[1:] != cells[:-1])
    if kinds[0] == "text" and 1 < len(set(cells)) == n_blocks <= len(cells) / 4:
        raise InputError(
            f"{table.body.origin} seems to hold one {titles[0]} after another, but no column is "
            "plainly the time: name it with --dim"
        )


def _in_order(array: xr.DataArray, labels: np.ndarray, table: Table) -> xr.DataArray:
    """Newest first is turned round. Other disorder stays, for the user to sort or correct."""
    rows = np.arange(len(labels))
    (dim, _) = array.dims
    if np.sum(labels[1:] < labels[:-1]) > np.sum(labels[1:] > labels[:-1]):
        backwards = unfolded(labels[::-1])
        if (backwards[1:] >= backwards[:-1]).all():
            array = array[::-1]
            labels = backwards
            rows = rows[::-1]
    else:
        labels = unfolded(labels)
    array = array.assign_coords({dim: (dim, labels, array[dim].attrs)})
    if (back := np.flatnonzero(labels[1:] < labels[:-1])).size:
        array.encoding[UNSORTED_AT] = table.body.at(rows[back[0] + 1])
    return array
