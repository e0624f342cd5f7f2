"""A text file or a workbook as a grid of trimmed text, without its blank rows and columns."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from fsspec.compression import compr
from fsspec.utils import infer_compression

from ..._errors import InputError, describe, listed, note, require, warn
from ..places import Place

_SEPARATORS = "\t;|, "
# A few letters among numbers cannot tell one legacy code page from another.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_SNIFFED = 2**15  # characters
_PADDING = " \t\u00a0\u202f\u200b\ufeff\x1a"

Rows = list[tuple[int, list[str]]]  # each with its line


class Cells(NamedTuple):
    text: np.ndarray  # (row, column) of str
    lines: np.ndarray  # each row's number in the file
    separator: str | None  # None for a workbook
    origin: str
    across: np.ndarray | None = None  # of a table that was turned round: each column's line
    blocks: np.ndarray | None = None  # each column's count of blank columns to its left

    def part(self, rows: Any, columns: Any = slice(None)) -> "Cells":
        across = None if self.across is None else self.across[columns]
        blocks = None if self.blocks is None else self.blocks[columns]
        return self._replace(
            text=self.text[rows][:, columns], lines=self.lines[rows], across=across, blocks=blocks
        )

    def note_left_out(self, rows: Any, what: str) -> None:
        if len(lines := self.lines[rows]):
            note(f"{self.origin}: left out as {what}: line{'s' * (len(lines) > 1)} {listed(lines)}")

    def at(self, row: int, column: int = 0) -> str:
        line = self.lines[row] if self.across is None else self.across[column]
        return f"{self.origin}, line {line}"


class Table(NamedTuple):
    names: list[str]  # empty for a column without one
    levels: list[tuple[str, ...]]  # each name's parts, one for each row of the header
    body: Cells

    @classmethod
    def of(cls, levels: Sequence[Sequence[str]], body: Cells) -> "Table":
        parts = [tuple(" ".join(part.split()) for part in own if part) for own in levels]
        return cls([" ".join(own) for own in parts], parts, body)

    def part(self, columns: list[int]) -> "Table":
        return Table.of([self.levels[i] for i in columns], self.body.part(slice(None), columns))

    @property
    def titles(self) -> list[str]:
        """The names, with none empty and none twice."""
        seen: Counter[str] = Counter()
        titles = []
        for i, name in enumerate(self.names):
            seen[name] += 1
            title = name if seen[name] == 1 else f"{name} ({seen[name]})"
            titles.append(title if name else f"column {i + 1}")
        return titles


class TableFormat(NamedTuple):
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_format: str | None = None
    gap_words: tuple[str, ...] = ()


def several_tables(where: str) -> InputError:
    return InputError(
        f"{where}: another table seems to begin here; give each its own sheet or file, or join them"
    )


def read_cells(place: Place, sep: str | None, encoding: str | None, sheet: str | None) -> Cells:
    """Read a text table or a workbook's sheet as text, without its empty rows and columns."""
    with compr[infer_compression(place.name)](io.BytesIO(place.read()), mode="rb") as file:
        content = file.read()
    if place.suffix in (".xlsx", ".xlsm"):
        rows = _workbook_rows(content, place, sheet)
        sep = None
    elif sheet is not None:
        raise InputError(f"{place} has no sheets or groups: drop the option")
    else:
        rows, sep = _text_rows(_decoded(content, place, encoding), place, sep)
    rows = [(line, [cell.strip(_PADDING) for cell in row]) for line, row in rows]
    rows = [(line, row) for line, row in rows if any(row)]
    text = np.full((len(rows), max((len(row) for _, row in rows), default=0)), "", object)
    for target, (_, row) in zip(text, rows, strict=True):
        target[: len(row)] = row
    cells = Cells(text, np.array([line for line, _ in rows], int), sep, str(place))
    if sep is not None:
        _check_widths(cells, [len(row) for _, row in rows])
    is_used = (text != "").any(axis=0)
    return cells._replace(blocks=np.cumsum(~is_used)).part(slice(None), is_used)


def _check_widths(cells: Cells, widths: list[int]) -> None:
    """A row with more cells than all about it has split one of them, and shifted the rest."""
    usual, count = Counter(widths).most_common(1)[0] if widths else (0, 0)
    first = widths.index(usual) if widths else 0
    beyond = (cells.text[:, usual:] != "").any(axis=1)
    if count <= len(widths) / 2 or beyond[:first].any():
        return
    for row in np.flatnonzero(beyond):
        if re.search(r"\d", cells.text[row, 0]):
            raise InputError(
                f"{cells.at(int(row))} has {widths[row]} cells where the others have {usual}: "
                f"quote any value that holds {cells.separator!r}"
            )


def _decoded(content: bytes, place: Place, encoding: str | None) -> str:
    import chardet

    found = (
        encoding
        or chardet.detect(
            content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
        )["encoding"]
    )
    try:
        text = content.decode(found or "utf-8")
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{place} is not text in {found or 'UTF-8'}: name its encoding with --encoding, or if "
            "it is a workbook, end its name in .xlsx"
        ) from error
    if encoding is None and found == "cp1252" and not text.isascii():
        warn(f"{place} is not UTF-8 and was read as cp1252: if names look wrong, set --encoding")
    return text


def _text_rows(text: str, place: Place, sep: str | None) -> tuple[Rows, str]:
    lines = list(io.StringIO(text.rstrip("\0"), newline=None))
    sep = "\t" if sep in ("\\t", "tab") else sep or _separator(lines)
    if len(sep) != 1:
        raise InputError(f"sep must be one character, not {sep!r}")
    lines = [line.strip() + "\n" for line in lines] if sep == " " else lines
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    try:
        rows = [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        raise InputError(f"cannot read {place} as a table: {describe(error)}") from error
    kept = _without_comments(rows, sep)
    if comments := sorted({line for line, _ in rows} - {line for line, _ in kept}):
        note(f"{place}: left out as comments: lines {listed(comments)}")
    return kept, sep


def _separator(lines: list[str]) -> str:
    import clevercsv

    sample = "".join(line for line in lines[:200] if line.strip() and line[0] != "#")[:_SNIFFED]
    # One name above one number a line is one series, even if the numbers have decimal commas.
    if re.fullmatch(r"[^,;|\t\n]*\n(?:-?[\d.]+(?:,\d+)?(?:\n|$))+", sample):
        return ";"
    dialect = clevercsv.Sniffer().sniff(sample.replace("\0", "") or ",", delimiters=_SEPARATORS)
    return (dialect and dialect.delimiter) or ","


def _without_comments(rows: Rows, sep: str) -> Rows:
    """`numpy.savetxt` writes the header as a comment; spreadsheets write errors as #N/A."""
    is_comment = [_is_comment(row, sep) for _, row in rows]
    kept = [entry for entry, comment in zip(rows, is_comment, strict=True) if not comment]
    first = next((i for i, (_, row) in enumerate(rows) if row and not is_comment[i]), 0)
    if first and is_comment[first - 1] and re.match(r"[-+.\d]", rows[first][1][-1]):
        line, (head, *rest) = rows[first - 1]
        names = rest if sep == " " and head == "#" else [head.lstrip("# "), *rest]
        if len(names) == len(rows[first][1]):
            kept.insert(0, (line, names))
    return kept


def _is_comment(row: list[str], sep: str) -> bool:
    if not row or not re.match(r"#(?![A-Z/0]+[!?]?$)", row[0]):
        return False
    # Loggers name the column of their rows' numbers "#".
    return not (row[0] == "#" and sep in ",;" and len(row) > 2 and all(row))


def _workbook_rows(content: bytes, place: Place, sheet: str | None) -> Rows:
    openpyxl = require("openpyxl", "excel")
    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{place} has no sheet {sheet!r}: it has {listed(book.sheetnames)}")
        sheets = {}
        for page in book.worksheets:
            if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
                page.reset_dimensions()
                sheets[page.title] = list(page.iter_rows(values_only=True))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot open {place} as a workbook ({describe(error)}): save it again as xlsx or CSV"
        ) from error
    if len(sheets) > 1:
        tables = [name for name, rows in sheets.items() if sum(map(_has_numbers, rows)) >= 4]
        if len(tables) != 1:
            names = listed(tables or sheets)
            raise InputError(f"{place} has several sheets: choose with --group from {names}")
        sheets = {tables[0]: sheets[tables[0]]}
    rows = next(iter(sheets.values()), [])
    return [(line, [_spelled(cell) for cell in row]) for line, row in enumerate(rows, 1)]


def _has_numbers(row: tuple[Any, ...]) -> bool:
    return any(re.match(r"-?\d", _spelled(cell)) for cell in row)


def _spelled(cell: Any) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, float) and cell != int(cell):
        return f"{cell:.17e}"  # with an exponent, its point cannot pass for a thousands separator
    return "" if cell is None else str(int(cell) if isinstance(cell, float) else cell)
