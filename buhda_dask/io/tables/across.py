"""A table with its time across the top, and a row for each series."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...inputs.columns import TIME_NAME, is_key_name
from ...inputs.frames import years_in
from .cells import Cells, Table, several_tables
from .dates import is_date, unflagged_time
from .kinds import column_kinds
from .numbers import is_numeric
from .numeric_dates import dates_in_digits

_HEADER_ROWS = 12
_FEWEST_TIMES = 4
_PROBED_TIMES = 60
_DATE_IN_A_NAME = re.compile(
    r"(?<!\d)((?:18|19|20)\d\d)(?:[-_./]?(\d\d)[-_./]?(\d\d)|[-_.]?(\d{3})|[-_.M]?(\d\d)|)(?!\d)"
)


class _Header(NamedTuple):
    times: np.ndarray  # as text
    fields: dict[str, list[int]]  # the columns of each quantity, by what its names add to the time


def _plain_times(row: np.ndarray) -> _Header | None:
    """A run of years or dates, after the columns that describe each series."""
    titles = np.array(list(map(_as_time, row)), object)
    columns = _run_of_times(titles)
    if len(columns) < _FEWEST_TIMES:
        return None
    trailing = row[columns[-1] + 1 :]
    if len(trailing) > 2 and any(map(is_numeric, trailing)):
        return None
    if (years := years_in(titles[columns])) is not None:
        return _Header(years.astype(str).astype(object), {"": columns})
    is_dated = all(map(is_date, titles[columns][:_PROBED_TIMES]))
    return _Header(titles[columns], {"": columns}) if is_dated else None


def _as_time(cell: str) -> str:
    """Without a workbook's spelling of a year, a flag, or the X that R puts before 1.22.20."""
    cell = re.sub(r"^(\d\.\d{17}e\+03)$", lambda m: f"{float(m[1]):g}", cell)
    return re.sub(r"^X(?=\d\d?\.\d\d?\.\d+$)", "", unflagged_time(cell))


def _run_of_times(titles: np.ndarray) -> list[int]:
    """Each time may be followed by columns for its flags: unnamed, or named as Y1990F."""
    columns: list[int] = []
    for column, title in enumerate(titles):
        if years_in([title], fewest=1) is not None or is_date(title):
            columns.append(column)
        elif (
            columns and title and not re.fullmatch("[FN]", title.removeprefix(titles[columns[-1]]))
        ):
            break
    return columns


def _is_numbering(row: np.ndarray, first: int) -> bool:
    """Whether what looks like years only goes on counting the columns, as v1600 after v1599."""
    if not first:
        return False
    return bool(row[first] == re.sub(r"\d+", lambda m: str(int(m[0]) + 1), row[first - 1], count=1))


def _times_in_names(row: np.ndarray) -> _Header | None:
    """As 20190105, D20190105, X2019.01.05, NDVI_2019005 or pop1990.

    Earth Engine puts an image's number in its collection before them, unless that tells a band.
    """
    names = [re.sub(r"^(?:\d_)*L[A-Z]0\d_\d{6}_", "", cell) for cell in row]
    unnumbered = [re.sub(r"^(?:\d+_)+(?=\d{8})", "", name) for name in names]
    return _dated_fields(names) or (_dated_fields(unnumbered) if unnumbered != names else None)


def _dated_fields(row: list[str]) -> _Header | None:
    fields: dict[str, dict[int, str]] = defaultdict(dict)
    for column, cell in enumerate(row):
        if found := _DATE_IN_A_NAME.search(cell):
            before = re.sub(r"^[A-Za-z]_?$", "", cell[: found.start()])
            after = re.sub(r"^T\d{6}(?:_\d{8}T\d{6}_T\w{5})?", "", cell[found.end() :])
            fields[f"{before}{after}".strip("_ .-")][column] = "".join(found.groups(""))
    for name, own in fields.items():
        if all(len(time) == 8 for time in own.values()):  # sorted as names, sensors come in turn
            fields[name] = dict(sorted(own.items(), key=lambda item: item[1]))
    times = np.array(list(max(fields.values(), key=len, default={}).values()), object)
    if len(times) < _FEWEST_TIMES or sorted(set(times)) not in (list(times), list(times[::-1])):
        return None
    if years_in(times) is None and dates_in_digits(times) is None:
        return None
    kept = {name: list(own) for name, own in fields.items() if list(own.values()) == list(times)}
    others = np.delete(np.array(row, object), [column for own in fields.values() for column in own])
    is_yearly_name = len(times[0]) == 4 and "" in kept  # which `_plain_times` has refused
    return None if is_yearly_name or any(map(is_numeric, others)) else _Header(times, kept)


def _spans_values(header: _Header, text: np.ndarray) -> bool:
    """Whether each time is a merged cell over several columns of numbers, and not of flags."""
    columns = header.fields[""]
    between = [i for i in range(columns[0], columns[-1]) if not text[0, i]]
    return "number" in column_kinds(text[2:, between])


def _with_lower_level(header: _Header, row: np.ndarray, below: Cells) -> _Header:
    """The next row names each time's quarters or months, or else its quantities."""
    starts = header.fields[""]
    lower = below.text[0]
    columns = [i for i in range(starts[0], len(row)) if i in starts or (lower[i] and not row[i])]
    owners = header.times[np.searchsorted(starts, columns, "right") - 1]
    joined = owners + " " + lower[columns]
    if len(set(joined)) == len(joined) and all(map(is_date, joined)):
        return _Header(joined, {"": columns})
    fields = defaultdict(list)
    for column in columns:
        fields[lower[column]].append(column)
    if len(fields) < 2 or any(len(own) != len(starts) for own in fields.values()):
        raise InputError(
            f"{below.at(0)}: the times across the top have several columns each, which this row "
            "does not name alike: give each column one name, such as 1990-Q1 or men_1990"
        )
    return _Header(header.times, fields)


def turned(cells: Cells) -> Table | None:
    """Return a table whose times run across its header with its times down, or None for any
    other."""
    text = cells.text
    rows_on_top = enumerate(text[: min(_HEADER_ROWS, len(text) - 1)])
    headers = ((top, _plain_times(row) or _times_in_names(row)) for top, row in rows_on_top)
    top, header = next((found for found in headers if found[1]), (0, None))
    if header is None:
        return None
    first_row = top
    row = text[top]
    plain = _plain_times(text[top]) is not None
    if any(map(is_date, text[top + 1 :][-2:, 0])) or (not plain and TIME_NAME.fullmatch(row[0])):
        return None
    if plain and _spans_values(header, text[top:]):
        top += 1
        header = _with_lower_level(header, row, cells.part(slice(top, None)))
    columns = [column for own in header.fields.values() for column in own]
    first = min(columns)
    rows = text[top + 1 :]
    is_yearly = len(header.times[0]) == 4
    if is_yearly and _is_numbering(row, first):
        return None
    # Notes at the foot fill only their first cells.
    is_series = (rows[:, columns] != "").any(axis=1) | (first > 1) & (rows[:, :first] != "").all(
        axis=1
    )
    times_again = [k for k in np.flatnonzero(is_series) if _is_header_again(rows[k], row, columns)]
    if times_again:
        raise several_tables(cells.at(int(top + 1 + times_again[0])))
    describing = np.delete(rows[is_series], columns, axis=1)
    kinds = column_kinds(describing)
    if is_yearly and "text" not in kinds[:first] and not any(map(is_key_name, row[:first])):
        if plain and first and not is_numeric(row[0]) and not TIME_NAME.fullmatch(row[0]):
            raise InputError(
                f"in {cells.origin} the time could run across, as the header holds years, or down: "
                "name each row with text for the first, or name the time column with --dim"
            )
        return None
    names = _row_names(describing, kinds, first)
    lines = cells.lines[top + 1 :][is_series]
    notes = top + 1 + np.flatnonzero(~is_series)
    cells.note_left_out([*range(first_row), *notes], "titles or notes")
    several = len(header.fields) > 1
    levels = [(name, field) if several else (name,) for field in header.fields for name in names]
    levels.insert(0, ("year" if is_yearly else "date",))
    body = np.column_stack(
        [header.times, *(rows[is_series][:, own].T for own in header.fields.values())]
    )
    across = np.concatenate([[cells.lines[top]], np.tile(lines, len(header.fields))])
    return Table.of(
        levels,
        cells._replace(text=body, lines=np.zeros(len(body), int), across=across, blocks=None),
    )


def _is_header_again(row: np.ndarray, header: np.ndarray, columns: list[int]) -> bool:
    first = row[columns[:_FEWEST_TIMES]]
    return bool((first == header[columns[:_FEWEST_TIMES]]).all() or _are_next_years(first))


def _are_next_years(cells: np.ndarray) -> bool:
    years = years_in(cells)
    return years is not None and bool((abs(np.diff(years)) == 1).all()) and years.max() < 2100


def _row_names(describing: np.ndarray, kinds: list[str], n_leading: int) -> list[str]:
    """The fewest columns that tell the rows apart; text before numbers."""
    n_rows = len(describing)
    leading = list(describing.T[:n_leading])
    words = [column for column, kind in zip(leading, kinds, strict=False) if kind == "text"]
    varying = [column for column in words if len(set(column)) > 1] or words[:1]
    choices = [*([column] for column in varying), varying, *([column] for column in describing.T)]
    for choice in [*choices, leading]:
        names = [" ".join(parts) for parts in zip(*choice, strict=True)]
        if len(set(names)) == n_rows:
            return names
    return [" ".join(parts) for parts in zip(*(varying or leading), strict=True)] or [""] * n_rows
