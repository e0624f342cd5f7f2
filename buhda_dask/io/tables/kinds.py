"""Whether a cell, or a column, holds numbers, dates, text or nothing."""

from collections import Counter

import numpy as np

from .dates import is_date
from .numbers import is_missing, is_numeric

_PROBED_ROWS = 40


def cell_kind(cell: str) -> str:
    if is_missing(cell):
        return "missing"
    return "number" if is_numeric(cell) else "date" if is_date(cell) else "text"


def _are_floats(column: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(column[:: len(column) // _PROBED_ROWS + 1].astype(float)).any())
    except ValueError:
        return False


def column_kinds(text: np.ndarray) -> list[str]:
    """What most of each column's filled cells are."""
    kinds = []
    for column in text.T:
        if _are_floats(column):  # as most are, in a table that may have many thousands
            kinds.append("number")
            continue
        filled = column[column != ""]
        seen = Counter(map(cell_kind, filled[:: len(filled) // _PROBED_ROWS + 1]))
        if set(seen) == {"missing"}:
            seen = Counter(map(cell_kind, set(filled)))
        del seen["missing"]
        kinds.append(seen.most_common(1)[0][0] if seen else "missing")
    return kinds
