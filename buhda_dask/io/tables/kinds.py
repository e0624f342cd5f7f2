"""Whether a cell, or a column, holds numbers, dates, text or nothing."""

from collections import Counter

import numpy as np

from .dates import is_date
from .numbers import is_missing, is_numeric, is_plain_number

_PROBED_ROWS = 40


def cell_kind(cell: str) -> str:
    if is_plain_number(cell):
        return "number"
    if is_missing(cell):
        return "missing"
    return "number" if is_numeric(cell) else "date" if is_date(cell) else "text"


def column_kinds(text: np.ndarray) -> list[str]:
    """What most of each column's filled cells are."""
    kinds = []
    for column in text.T:
        filled = column[column != ""]
        seen = Counter(map(cell_kind, filled[:: len(filled) // _PROBED_ROWS + 1]))
        if set(seen) == {"missing"}:
            seen = Counter(map(cell_kind, set(filled)))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    return kinds
