"""Which cells are gaps, and the others as numbers. One table has one decimal mark."""

import functools
import re
import unicodedata

import numpy as np

from ..._errors import InputError, note
from .cells import Cells

_MISSING = re.compile(
    r"|#?n/?a|n\.a\.|nan|null|none|nil|missing|unknown|unavailable|<na>|nat|\\n|[?:…]|[-–—]+|\.{1,3}"
    r"|\*+|#(?:div/0|value|num|ref)!",
    re.I,
)
# Statistical offices' letters (provisional, estimated…) and footnotes. Others may be units.
_FLAG = re.compile(
    r"(?<=\d)(?:\s+(?:[bcdefinprsuz]{1,3}|[EPR])|\s*(?:[(\[][A-Za-z]{1,3}[)\]]|\[\d\d?\]|[*†‡]+))$"
)
_FLAGGED_GAP = re.compile(r"(?::|\.{2,3})\s*@?[A-Za-z]{1,3}|[(\[][cwxz][)\]]|\((?:D|NA|S|X)\)")
# What a spreadsheet shows around a number or between its thousands, and a negative in accounts.
_SHOWN = re.compile(r"""^(?:="|')|"$|%|USD|EUR|GBP|CHF|(?<=\d)[\s'’](?=\d{3}(?!\d))""")
_OWED = re.compile(r"^\(\s*(\d.*?)\s*\)$|^([\d.,]+)-$|^[−–-]\s*(.*)")
_TRUTHS = {"true": "1", "false": "0"}
_TYPED = re.compile(r"-?\d\.\d{17}e[-+]\d+")  # a workbook's own number, as `cells` spells it
_LOCALES = {".": "en", ",": "de"}


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or _FLAGGED_GAP.fullmatch(cell))


def without_flag(cell: str) -> str:
    return _FLAG.sub("", cell)


def _bare(cell: str) -> str:
    """Return the number without its flag, its currency or its percent sign."""
    if all(sign.isdecimal() or not sign.isdigit() for sign in cell):  # a raised 1 is no digit
        cell = unicodedata.normalize("NFKC", cell)
    cell = "".join(sign for sign in without_flag(cell) if unicodedata.category(sign) != "Sc")
    cell = _OWED.sub(r"-\1\2\3", _SHOWN.sub("", cell).strip())
    return _TRUTHS.get(cell.lower(), cell)


@functools.lru_cache(2**12)
def _number(cell: str, mark: str) -> float | None:
    """Return None unless it is a number with this decimal mark."""
    from babel.numbers import NumberFormatError, parse_decimal

    try:
        bare = _bare(cell)
        return None if "_" in bare else float(parse_decimal(bare, _LOCALES[mark], strict=True))
    except (NumberFormatError, ArithmeticError, ValueError):
        return None


def is_numeric(cell: str) -> bool:
    return not is_missing(cell) and any(_number(cell, mark) is not None for mark in _LOCALES)


def parse_numbers(cells: Cells, names: list[str], decimal: str | None) -> np.ndarray:
    """Return the (row, column) values, with NaN for gaps. `names` are the columns'."""
    if decimal not in (None, *_LOCALES):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    mark = decimal or _decimal_mark(cells)
    if mark == ".":  # most tables hold nothing but plain numbers, and may hold millions
        try:
            return np.where(cells.text == "", "nan", cells.text).astype(np.float64)
        except ValueError:
            pass
    values = {
        cell: _number(cell, "." if cells.separator is None and _TYPED.fullmatch(cell) else mark)
        for cell in dict.fromkeys(cells.text.flat)
        if not is_missing(cell)
    }
    if bad := next((cell for cell, value in values.items() if value is None), None):
        row, column = np.argwhere(cells.text == bad)[0]
        why = f"has another decimal mark than {mark!r}; correct it, or give --decimal"
        if not is_numeric(bad):
            why = "is text, not a number; correct it, or if it marks a gap, name it with --nodata"
        raise InputError(
            f"{cells.at(row, column)}, {'column' if cells.across is None else 'row'} "
            f"{names[column]!r}: {bad!r} {why}"
        )
    if flagged := next((cell for cell in values if _FLAG.search(cell)), None):
        note(f"{cells.origin}: flags after values, as in {flagged!r}, were dropped")
    numbers = np.array([values.get(cell, np.nan) for cell in cells.text.flat], float)
    return numbers.reshape(cells.text.shape)


def _decimal_mark(cells: Cells) -> str:
    """Return the mark that more numbers need. A table in which all could have either is refused."""
    needed = dict.fromkeys(_LOCALES, 0)
    doubtful = None
    for cell in cells.text.flat:
        if ("." in cell or "," in cell) and not (
            cells.separator is None and _TYPED.fullmatch(cell)
        ):
            marks = [mark for mark in _LOCALES if _number(cell, mark) is not None]
            doubtful = doubtful or (cell if len(marks) == 2 else None)
            if len(marks) == 1:
                needed[marks[0]] += 1
            if sum(needed.values()) == 100:
                break
    if any(needed.values()) or doubtful is None:
        return max(needed, key=needed.__getitem__)
    # Whoever groups thousands does so in every number, and commas part cells only where points
    # mark decimals.
    mark = "." if "." in doubtful else ","
    if any(re.fullmatch(r"[-+]?\d{4,}", cell) for cell in cells.text.flat):
        return mark
    if cells.separator in (",", " ") or (cells.separator in ("\t", None) and mark == "."):
        return "."
    raise InputError(
        f"{cells.at(*np.argwhere(cells.text == doubtful)[0])}: {doubtful!r} could have "
        "decimals or thousands; name the decimal mark with --decimal . or --decimal ,"
    )
