"""Finding the table among the cells: titles above it, its header, and notes or totals below."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ...inputs.frames import TIME_NAME, years_in
from .cells import Cells
from .dates import is_date
from .numbers import is_missing, is_numeric

_SUMMARY = re.compile(r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|count", re.I)
_PROBED_ROWS = 40
_PROBED_COLUMNS = 60


class Table(NamedTuple):
    names: list[str]  # empty for a column without one
    body: Cells


def _kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    return "number" if is_numeric(cell) else "date" if is_date(cell) else "text"


def column_kinds(text: np.ndarray) -> list[str]:
    """What most of each column's filled cells are."""
    kinds = []
    for column in text.T:
        filled = column[column != ""]
        seen = Counter(map(_kind, filled[:: len(filled) // _PROBED_ROWS + 1]))
        if set(seen) == {"missing"}:
            seen = Counter(map(_kind, set(filled)))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    return kinds


def find_table(cells: Cells, turns: bool = True) -> Table:
    """`turns` allows the time to run across the top."""
    if not cells.text.size:
        raise InputError(f"{cells.origin} is empty")
    if len(cells.text) == 1:
        raise InputError(f"{cells.origin} has only one row: it needs a row for each step")
    if turns and (turned := _turned(cells)) is not None:
        return turned
    probed = cells.text[:, :_PROBED_COLUMNS]
    kinds = np.array(column_kinds(probed))
    if not np.isin(kinds, ("number", "date")).any():
        raise InputError(f"{cells.origin} has no series: its cells are text, not numbers")

    def is_data(row: int) -> bool:
        found = np.array([_kind(cell) for cell in probed[row]])
        if (kinds == "date").any() and (found[kinds == "date"] == "date").any():
            return True
        numbers = found[kinds == "number"]
        return bool(np.sum(numbers == "number") > np.sum((numbers == "text") | (numbers == "date")))

    def is_record(row: int) -> bool:
        return is_data(row) and not _SUMMARY.fullmatch(probed[row, 0].rstrip(":"))

    start = next(row for row in range(len(probed) + 1) if row == len(probed) or is_data(row))
    start = _below_header(cells.text, kinds, start)
    stop = len(probed)
    while stop > start and not is_record(stop - 1) and not _all_missing(probed[stop - 1]):
        stop -= 1
    if stop == start:
        raise InputError(f"{cells.origin} has no rows of numbers")
    while start and _all_missing(probed[start - 1]):
        start -= 1
    header = _header(cells.text[:start], cells.text[start:stop])
    body = cells.part(slice(start, stop))
    body = body.part(~(body.text == header).all(axis=1))  # a header repeated on each page
    used = (body.text != "").any(axis=0) | (header != "")
    return Table([" ".join(name.split()) for name in header[used]], body.part(slice(None), used))


def _all_missing(row: np.ndarray) -> bool:
    return all(map(is_missing, row)) and any(re.search(r"\w", cell) for cell in row)


def _times_in(row: np.ndarray) -> tuple[int, int, np.ndarray] | None:
    """The columns of a header that are years or dates, and those as text. Names come before."""
    is_time = np.array([bool(re.search(r"\d{4}", c) and len(c) < 30) or is_date(c) for c in row])
    if is_time.sum() < 4:
        return None
    first = int(is_time.argmax())
    last = first + int(np.append(is_time[first:], False).argmin())
    if last - first < 4 or len(row) - last > 2:
        return None
    titles = [
        re.sub(r"^(\d\.\d{17}e\+03)$", lambda m: f"{float(m[1]):g}", c) for c in row[first:last]
    ]
    if (years := years_in(titles)) is not None:
        return first, last, years.astype(str).astype(object)
    return (first, last, row[first:last]) if all(map(is_date, titles[:_PROBED_COLUMNS])) else None


def _turned(cells: Cells) -> Table | None:
    """A table with its time across the top, and a row for each series."""
    text = cells.text
    found = ((i, header) for i, row in enumerate(text[:12]) if (header := _times_in(row)))
    top, (first, last, times) = next(found, (0, (0, 0, text[0, :0])))
    if not len(times) or top + 1 == len(text) or any(map(is_date, text[top + 1 :][-2:, 0])):
        return None
    rows = text[top + 1 :]
    # Notes at the foot fill only their first cells.
    rows = rows[
        (rows[:, first:last] != "").any(axis=1) | (first > 1) & (rows[:, :first] != "").all(axis=1)
    ]
    kinds = column_kinds(rows[:, :first])
    if not is_date(times[0]) and "text" not in kinds:
        if (
            first
            and (not text[top, 0] or not is_numeric(text[top, 0]))
            and not TIME_NAME.fullmatch(text[top, 0])
        ):
            raise InputError(
                f"in {cells.origin} the time could run across, as the header holds years, or down: "
                "name each row with text for the first, or name the time column with --dim"
            )
        return None
    labels = [rows[:, k] for k in range(first) if kinds[k] == "text"] or list(rows[:, :first].T)
    varying = [column for column in labels if len(set(column)) > 1] or labels[:1]
    unique = [column for column in varying if len(set(column)) == len(rows)]
    names = [" ".join(parts) for parts in zip(*(unique[:1] or varying), strict=True)]
    body = np.column_stack([times, rows[:, first:last].T])
    lines = np.full(len(body), cells.lines[top])
    title = "date" if is_date(times[0]) else "year"
    return Table([title, *(names or [""] * len(rows))], cells._replace(text=body, lines=lines))


def _below_header(text: np.ndarray, kinds: np.ndarray, start: int) -> int:
    """Step past what only looks like data: a title with numbers, or numbers as names."""
    for row in range(min(start + 12, len(text) - 4), start - 1, -1):
        cells = text[row, :_PROBED_COLUMNS][kinds == "number"]
        if len(cells) and all(_kind(cell) == "text" for cell in cells) and len(cells) > 1:
            return next(
                (r for r in range(row + 1, len(text)) if any(map(is_numeric, text[r]))), start
            )
    if start + 1 >= len(text):
        return start
    row, below = text[start], text[start + 1]
    if start and (text[start - 1] != "").sum() > len(row) / 2:
        return start
    corner = _kind(row[0]) in ("text", "missing") and _kind(below[0]) in ("number", "date")
    corner &= row[0] != "" or all(re.fullmatch(r"\d+", cell) for cell in row[1:])
    corner &= row[0] == "" or not is_missing(row[0])
    counting = list(row) in ([str(i + k) for i in range(len(row))] for k in (0, 1))
    counting &= not all(re.fullmatch(r"-?\d*", cell) for cell in below) or len(row) > 3
    return start + (corner or counting)


def _header(above: np.ndarray, body: np.ndarray) -> np.ndarray:
    """The first of the full rows just above the data: codes or units may follow the names."""
    needed = (body != "").any(axis=0)
    filled = (above[:, needed] != "").sum(axis=1)
    if not len(above) or filled.max() < needed.sum() / 2 - 0.5 * (needed.sum() == 1):
        return np.full(body.shape[1], "", object)
    if needed.sum() == 1:
        return above[np.flatnonzero(filled)[-1]]
    distinct = np.array([len(set(row[needed]) - {""}) for row in above])
    row = np.flatnonzero(distinct == distinct.max())[-1]
    while row and distinct[row - 1] == distinct[row]:
        row -= 1
    header = above[row].copy()
    one_short = not header[-1] and (header[:-1] != "").all() and (body[:, -1] != "").all()
    if one_short and not (is_numeric(body[0, 0]) or re.search("date|time|month", header[0], re.I)):
        return np.roll(header, 1)  # R leaves out the name of the row names
    if not header[0] and filled[-1] == 1:
        header[0] = above[-1, 0]  # pandas puts the index's name on a row of its own
    return header
