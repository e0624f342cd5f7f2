"""Finding the table among the cells: titles above it, its header, and notes or totals below."""

import itertools
import re

import numpy as np
import pandas as pd

from ..._errors import InputError
from ...inputs.columns import TIME_NAME, holds_years
from ...stats.settings import FEWEST_STEPS
from .across import turned
from .cells import Cells, Table, several_tables
from .kinds import cell_kind, column_kinds
from .numbers import is_missing, is_numeric
from .time_column import INDEX_NAME

_SUMMARY = re.compile(r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|count", re.I)
_PROBED_COLUMNS = 60
_MOST_LEVELS = 3
_MOST_TITLES = 8


def find_table(cells: Cells, turns: bool = True) -> Table:
    """`turns` allows the time to run across the top."""
    if not cells.text.size:
        raise InputError(f"{cells.origin} is empty")
    if len(cells.text) == 1:
        raise InputError(f"{cells.origin} has only one row: it needs a row for each step")
    if turns and (table := turned(cells)) is not None:
        return table
    cells = _finest_periods(cells)
    probed = cells.text[:, :_PROBED_COLUMNS]
    kinds = np.array(column_kinds(probed))
    if not np.isin(kinds, ("number", "date")).any():
        raise InputError(f"{cells.origin} has no series: its cells are text, not numbers")

    def is_data(row: int) -> bool:
        found = np.array([cell_kind(cell) for cell in probed[row]])
        if (kinds == "date").any() and (found[kinds == "date"] == "date").any():
            return True
        numbers = found[kinds == "number"]
        if kinds[0] == found[0] == "number" and (numbers == "number").sum() > 1:
            return True
        return bool(np.sum(numbers == "number") > np.sum((numbers == "text") | (numbers == "date")))

    def is_record(row: int) -> bool:
        return is_data(row) and not _SUMMARY.fullmatch(probed[row, 0].rstrip(":"))

    start = next(row for row in range(len(probed) + 1) if row == len(probed) or is_data(row))
    if start > 1 and (probed[start - 2] != "").all() and "date" not in kinds:
        # Below a header, a row that is half numbers is data with a slip, and no second header.
        numbers = [cell_kind(cell) == "number" for cell in probed[start - 1][kinds == "number"]]
        start -= 2 * sum(numbers) >= len(numbers)
    start = _below_header(cells.text, kinds, start)
    if _is_level_of_numbers(cells.text, kinds, start):
        start = next(filter(is_data, range(start + 1, len(probed))), len(probed))
    stop = len(probed)
    while stop > start and not is_record(stop - 1) and not _all_missing(probed[stop - 1]):
        stop -= 1
    if stop == start:
        raise InputError(f"{cells.origin} has no rows of numbers")
    _check_is_no_table(cells.part(slice(stop, None)))
    cells.note_left_out(slice(stop, None), "totals or notes")
    while start and _all_missing(probed[start - 1]):
        start -= 1
    body = cells.part(slice(start, stop))
    is_campbell = cells.text[0, 0] == "TOA5"  # that line describes the logger, in eight cells
    header = _header(cells.text[int(is_campbell) : start], body)
    if start > len(header):
        _check_is_no_table(cells.part(slice(start)), _MOST_TITLES)
        cells.note_left_out(slice(start), "titles or the header")
    for row in cells.text[max(start - _MOST_LEVELS, 0) : start]:  # repeated on each page
        is_header = (body.text == row).all(axis=1)
        body.note_left_out(is_header, "the header again")
        body = body.part(~is_header)
    _check_is_one_table(body, header[0, 0])
    used = (body.text != "").any(axis=0) | (header != "").any(axis=0)
    return Table.of(header[:, used].T.tolist(), body.part(slice(None), used))


def _finest_periods(cells: Cells) -> Cells:
    """Offices list one series by years, by quarters and by months, one under another."""
    first = pd.Series(cells.text[:, 0])
    is_year = first.str.fullmatch(r"[12]\d{3}").to_numpy(bool)
    is_quarter = first.str.fullmatch(r"[12]\d{3}\W*Q[1-4]").to_numpy(bool)
    if (is_year | is_quarter).sum() < 2:
        return cells
    is_month = first.str.fullmatch(r"[12]\d{3}(?:(?:\W*M|[-/])\d\d|\W[A-Za-z]{3})").to_numpy(bool)
    kinds = [kind for kind in (is_year, is_quarter, is_month) if kind.sum() > 1]
    if len(kinds) < 2 or kinds[-1].sum() < sum(kind.sum() for kind in kinds[:-1]):
        return cells
    is_coarser = np.any(kinds[:-1], axis=0)
    cells.note_left_out(is_coarser, "longer periods than those of the other rows")
    return cells.part(~is_coarser)


def _check_is_no_table(outside: Cells, most: int = FEWEST_STEPS - 1) -> None:
    """A few rows with numbers outside the table are totals or notes. More are another table."""
    rows = [
        k
        for k, row in enumerate(outside.text[:, :_PROBED_COLUMNS])
        if sum(cell_kind(cell) in ("number", "date") for cell in row) > 1
        and not _SUMMARY.search(" ".join(row[:2]))
    ]
    if len(rows) > most:
        raise several_tables(outside.at(rows[0]))


def _check_is_one_table(body: Cells, first_name: str) -> None:
    """One below it begins with the same name. One beside it has other dates, after a gap."""
    if first_name and not is_missing(first_name) and cell_kind(first_name) == "text":
        for row in np.flatnonzero(body.text[:, 0] == first_name)[:1]:
            if not any(map(is_numeric, body.text[row])):
                raise several_tables(body.at(row))
    if body.blocks is None or body.blocks[0] == body.blocks[-1]:
        return
    starts = np.flatnonzero(np.diff(body.blocks, prepend=-1))
    filled = [column[column != ""] for column in body.text[:, starts].T]
    times = [
        start
        for start, cells in zip(starts, filled, strict=True)
        if column_kinds(cells[:, None]) == ["date"] or holds_years(pd.to_numeric(cells, "coerce"))
    ]
    for column in times[1:]:
        if (body.text[:, column] != body.text[:, times[0]]).any():
            raise several_tables(f"{body.origin}, column {column + body.blocks[column] + 1}")


def _all_missing(row: np.ndarray) -> bool:
    return all(map(is_missing, row)) and any(re.search(r"\w", cell) for cell in row)


def _below_header(text: np.ndarray, kinds: np.ndarray, start: int) -> int:
    """Step past what only looks like data: a title with numbers, or numbers as names."""
    for row in range(min(start + 12, len(text) - 4), start - 1, -1):
        cells = text[row, :_PROBED_COLUMNS][kinds == "number"]
        if len(cells) and all(cell_kind(cell) == "text" for cell in cells) and len(cells) > 1:
            return next(
                (r for r in range(row + 1, len(text)) if any(map(is_numeric, text[r]))), start
            )
    if start + 1 >= len(text):
        return start
    row, below = text[start], text[start + 1]
    if start and (text[start - 1] != "").sum() > len(row) / 2:
        return start
    corner = cell_kind(row[0]) in ("text", "missing") and cell_kind(below[0]) in ("number", "date")
    corner &= row[0] != "" or all(re.fullmatch(r"\d+", cell) for cell in row[1:])
    corner &= row[0] == "" or not is_missing(row[0])
    counting = list(row) in ([str(i + k) for i in range(len(row))] for k in (0, 1))
    counting &= not all(re.fullmatch(r"-?\d*", cell) for cell in below) or len(row) > 3
    return start + (corner or counting or bool(TIME_NAME.fullmatch(row[0])))


def _is_level_of_numbers(text: np.ndarray, kinds: np.ndarray, row: int) -> bool:
    """Whether a row of ids, with no time beside it, tells apart the repeated names above it."""
    if not 0 < row < len(text) or kinds[0] not in ("number", "date"):
        return False
    above = text[row - 1, 1:]
    own = text[row, 1:]
    is_timeless = not text[row, 0] or cell_kind(text[row, 0]) == "text"
    is_repeated = above.any() and len(set(above)) < len(above)
    return bool(is_timeless and is_repeated and all(cell.isdecimal() for cell in own))


def _header(above: np.ndarray, body: Cells) -> np.ndarray:
    """(level, column). The names are the first of the full rows: codes or units may follow."""
    needed = (body.text != "").any(axis=0)
    filled = (above[:, needed] != "").sum(axis=1)
    if not len(above) or filled.max() < needed.sum() / 2 - 0.5 * (needed.sum() == 1):
        return np.full((1, body.text.shape[1]), "", object)
    if needed.sum() == 1:
        return above[np.flatnonzero(filled)[-1:]]
    distinct = np.array([len(set(row[needed]) - {""}) for row in above])
    row = int(np.flatnonzero(distinct == distinct.max())[-1])
    while row and distinct[row - 1] == distinct[row]:
        row -= 1
    if _lacks_first_name(above[row], body):
        return np.roll(above[row], 1)[None]
    header = _levels(above, row, needed)
    if filled[-1] == 1 and above[-1, 0] and row < len(above) - 1:
        header[:, 0] = ""
        header[0, 0] = above[-1, 0]  # pandas puts the index's name on a row of its own
    return header


def _levels(above: np.ndarray, row: int, needed: np.ndarray) -> np.ndarray:
    """The names' row, and as many beside it as it takes to tell the columns apart."""
    series = needed & (np.arange(len(needed)) > 0)
    for count in range(1, _MOST_LEVELS + 1):
        for top in range(max(row - count + 1, 0), min(row, len(above) - count) + 1):
            levels = above[top : top + count].copy()
            for level in levels[:-1]:  # a merged cell is saved in its first column only
                level[1:] = list(itertools.accumulate(level[1:], lambda last, own: own or last))
            names = {tuple(filter(None, parts)) for parts in levels[:, series].T}
            if (
                len(names - {()}) == series.sum()
                and (above[top : top + count, 1:] != "").any(axis=1).all()
            ):
                corner = [name for name in levels[:, 0] if name][-1:]
                levels[:, 0] = corner + [""] * (count - len(corner))
                return levels
    return above[[row]]


def _lacks_first_name(header: np.ndarray, body: Cells) -> bool:
    """R leaves out the name of the row names, so its header is one field short."""
    if header[-1] or not (header[:-1] != "").all() or not (body.text[:, -1] != "").any():
        return False
    first, second = body.text[:, 0], body.text[:, 1]
    kinds = column_kinds(body.text[:, :2])
    if kinds[0] == "date":
        return kinds[1] == "date" or not re.search("date|time|month|day|period", header[0], re.I)
    if column_kinds(body.text[:, -1:]) == ["text"] and (body.text[:, -1] == "").any():
        return False  # remarks beside some rows
    is_whole = all(re.fullmatch(r"\d+", cell) for cell in first)
    if len(set(first)) == len(first) and (kinds[0] == "text" or is_whole):
        is_sorted = pd.to_numeric(pd.Series(second), errors="coerce").is_monotonic_increasing
        # A first name such as "year" belongs to whichever column could be an index.
        return kinds[1] != "number" or is_sorted or not INDEX_NAME.fullmatch(header[0])
    return False
