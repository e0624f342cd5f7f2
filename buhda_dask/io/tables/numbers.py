"""Numbers in any common spelling. One table has one decimal mark."""

import re

import numpy as np

from ..._errors import InputError, note
from .cells import Cells

_MISSING = re.compile(
    r"|#?n/?a|n\.a\.|nan|null|none|nil|missing|<na>|nat|\\n|[?:…]|[-–—]{1,2}|\.{1,3}"
    r"|#(?:div/0|value|num|ref)!",
    re.I,
)
# Statistical offices' letters (provisional, estimated…) and footnotes. Others may be units.
_FLAG = re.compile(
    r"(?<=\d)(?:\s+(?:[bcdefinprsuz]{1,3}|[EPR])|\s*(?:[(\[][A-Za-z]{1,3}[)\]]|\[\d\d?\]|[*†‡]+))$"
)
_FLAGGED_GAP = re.compile(r"(?::|\.{2,3})\s*@?[A-Za-z]{1,3}|[(\[][cwxz][)\]]|\((?:D|NA|S|X)\)")
_DECORATION = re.compile(r"[$€£¥₹%]|^(?:USD|EUR|GBP|CHF)|(?:USD|EUR|GBP|CHF)$")
_GROUPING = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}}(?![\d{other}]*[eE]))"
        rf"(?:{point}\d*)?|{point}\d+){_EXPONENT}|[-+]?(?i:inf|infinity)"
    )
    for mark, point, other in ((".", r"\.", ","), (",", ",", r"\."))
}
_PLAIN = re.compile(rf"-?[0-9]+(?:\.[0-9]+)?{_EXPONENT}", re.ASCII)  # as most cells are
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_TRUTHS = {"true": "1", "false": "0"}
_TYPED = re.compile(r"-?\d\.\d{17}e[-+]\d+")  # a workbook's own number, as `cells` spells it


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell) or _FLAGGED_GAP.fullmatch(cell))


def without_flag(cell: str) -> str:
    return _FLAG.sub("", cell)


def is_plain_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell))


def _bare(cell: str) -> str:
    if is_plain_number(cell):
        return cell
    cell = without_flag(cell.translate(_FULL_WIDTH))
    cell = re.sub(r"""^(?:="(.*)"|'(.*))$""", lambda m: m[1] or m[2] or "", cell)
    cell = _GROUPING.sub("", _DECORATION.sub("", cell.replace("−", "-").replace("–", "-")).strip())
    cell = re.sub(r"^([-+])\s+", r"\1", cell)
    if negative := re.fullmatch(r"\(\s*(\d[^)]*?)\s*\)|([\d.,]+)-", cell):
        return f"-{negative[1] or negative[2]}"
    return _TRUTHS.get(cell.lower(), cell)


def is_numeric(cell: str) -> bool:
    bare = _bare(cell)
    return any(spelling.fullmatch(bare) for spelling in _SPELLINGS.values())


def parse_numbers(cells: Cells, names: list[str], decimal: str | None) -> np.ndarray:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    if decimal == "." or (decimal is None and cells.separator in (",", " ")):
        try:
            return np.where(cells.text == "", "nan", cells.text).astype(np.float64)
        except ValueError:
            pass
    spellings = {
        cell: _bare(cell) for cell in dict.fromkeys(cells.text.flat) if not is_missing(cell)
    }
    typed = {cell for cell in spellings if cells.separator is None and _TYPED.fullmatch(cell)}
    fits = {
        mark: {
            cell for cell, bare in spellings.items() if cell in typed or spelling.fullmatch(bare)
        }
        for mark, spelling in _SPELLINGS.items()
    }
    mark = decimal or _decimal_mark(cells, fits, spellings)
    if bad := next((cell for cell in spellings if cell not in fits[mark]), None):
        row, column = np.argwhere(cells.text == bad)[0]
        why = (
            f"has another decimal mark than {mark!r}"
            if is_numeric(bad)
            else "is text, not a number"
        )
        raise InputError(
            f"{cells.at(row, column)}, {'column' if cells.across is None else 'row'} "
            f"{names[column]!r}: {bad!r} {why}; correct it, or leave the cell empty for a gap"
        )
    if flagged := next((cell for cell in spellings if _FLAG.search(cell)), None):
        note(f"{cells.origin}: flags after values, as in {flagged!r}, were dropped")
    other = "," if mark == "." else "."
    values = {
        cell: float(cell if cell in typed else bare.replace(other, "").replace(mark, "."))
        for cell, bare in spellings.items()
    }
    return np.array([values.get(cell, np.nan) for cell in cells.text.flat]).reshape(
        cells.text.shape
    )


def _decimal_mark(cells: Cells, fits: dict[str, set[str]], spellings: dict[str, str]) -> str:
    if fits["."] != fits[","]:
        return "." if len(fits["."]) >= len(fits[","]) else ","
    doubtful = [c for c, bare in spellings.items() if re.fullmatch(r"[-+]?\d+[.,]\d{3}", bare)]
    if not doubtful:
        return "."
    # Whoever groups thousands does so in every number, and commas part cells only where points
    # mark decimals.
    mark = spellings[doubtful[0]][-4]
    if any(re.fullmatch(r"[-+]?\d{4,}", cell) for cell in spellings):
        return mark
    if cells.separator in (",", " ") or (cells.separator in ("\t", None) and mark == "."):
        return "."
    raise InputError(
        f"{cells.at(*np.argwhere(cells.text == doubtful[0])[0])}: {doubtful[0]!r} could have "
        "decimals or thousands; name the decimal mark with --decimal . or --decimal ,"
    )
