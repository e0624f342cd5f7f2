"""What a column's name and values say of its part in a table."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listed, note, warn

TIME_NAME = re.compile(
    r"year|yr|jahr|dates?|datum|time|time_?stamp|date_?time|time_?period|system:time_start", re.I
)
QUALITY_NAME = re.compile(
    r"(?:.*[_ ])?(?:scl|qa\d*|qc|c?fmask|quality|reliability|cloud_?mask|(?:summary|detailed)qa)"
    r"(?:[_ ].*)?",
    re.I,
)
_FLAG_NAME = re.compile(
    r"(?:.*[_ .])?(?:[qms]?flags?|qas|qa_?pixel|pixel_?qa|stateqa)(?:[_ .].*)?"
    r"|qn_\d+|q_(?:t[gnx]|rr|pp|ss|sd|hu)",  # of the German and the European weather stations
    re.I,
)
_ID_NAME = re.compile(
    r"(?i:(?:.*[_ .:-])?id|id[_ .-]\D.*|(?:plot|site|station|point|pixel|sensor|subject|object|f)id"
    r"|(?:geo|sta|sou)id|fips|stn"
    r"|(?:station|site|subject|sensor|plot|point|pixel)(?:[_ ]?(?:no|nr|number|code))?)"
    r"|.*[a-z]I[Dd]"
)
_KEY_NAME = re.compile(r"(?:.*[_ ])?(?:code|key)|series|unit", re.I)
_BIT_FIELD_NAME = re.compile(
    r".*(?:vi_quality|detailedqa|qa_?pixel|pixel_?qa|state_?qa|fmask)", re.I
)
_MEASURED_QUALITY = re.compile(r"(?:.*[_ ])?(?:air|water|sleep|soil)[_ ]quality.*", re.I)
_MOST_FLAG_VALUES = 32


def is_key_name(name: Hashable) -> bool:
    """Whether a column so named would tell a long table's series apart."""
    return bool(_ID_NAME.fullmatch(str(name)) or _KEY_NAME.fullmatch(str(name)))


def is_id(name: Hashable, column: pd.Series) -> bool:
    """Whether it names or numbers things, each of them in several rows."""
    is_label = column.dtype.kind not in "fc" or (column.dropna() % 1 == 0).all()
    return bool(_ID_NAME.fullmatch(str(name)) and is_label and 2 * column.nunique() <= len(column))


def holds_years(values: Any, fewest: int = 4) -> bool:
    """Whether numbers are years that run one way, and may start again for each of many series."""
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or not values.size:
        return False
    if not ((values % 1 == 0) & (values >= 1600) & (values <= 2200)).all():
        return False
    steps = np.diff(values.astype(int))
    count = len(set(values))
    restarts = min(steps[steps < 0], steps[steps > 0], key=len)
    is_regular = len(restarts) * count < len(values) and (abs(restarts) > 2).all()
    return bool(count >= fewest and is_regular and np.ptp(values) <= 10 * count)


def is_flag_name(name: Hashable) -> bool:
    if _MEASURED_QUALITY.fullmatch(str(name)):
        return False
    return bool(QUALITY_NAME.fullmatch(str(name)) or _FLAG_NAME.fullmatch(str(name)))


def _is_quality(name: Hashable, column: pd.Series) -> bool:
    """Flags take few whole values, which tells them from air quality or Quebec's prices."""
    if not is_flag_name(name) or column.dtype.kind not in "biuf":
        return False
    values = column.dropna().astype(float)
    is_few = values.nunique() <= _MOST_FLAG_VALUES
    return bool((values % 1 == 0).all() and (is_few or _BIT_FIELD_NAME.fullmatch(str(name))))


def without_quality(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out the columns that hold quality flags, unless they are all the numbers there are."""
    is_quality = np.array([_is_quality(*item) for item in _named_like_flags(frame)], bool)
    names = np.array([name for name, _ in _named_like_flags(frame)], object)[is_quality]
    n_numeric = sum(dtype.kind in "biuf" for dtype in frame.dtypes)
    if not 0 < len(names) < n_numeric:
        return frame
    warn(
        f"left out {listed(names)}: a quality column is no series. Mask with it, by qa (--qa), or "
        "keep it with var (--var)"
    )
    return frame.drop(columns=list(names))


def _named_like_flags(frame: pd.DataFrame) -> list[tuple[Hashable, pd.Series]]:
    return [(n, frame.iloc[:, i]) for i, n in enumerate(frame.columns) if is_flag_name(n)]


def column_names(columns: pd.Index) -> np.ndarray:
    """Return one label for each column. Numbers and dates stay, and all else becomes text."""
    if isinstance(columns, pd.MultiIndex):
        return np.array([" ".join(map(str, name)) for name in columns], object)
    if columns.dtype.kind in "biufMm":
        return np.asarray(columns)
    return np.array([str(name) for name in columns], object)


def note_roles(origin: object, time: str, series: Sequence[object], keys: str = "") -> None:
    """Every table's reading is logged, since a wrong one raises no error."""
    note(f"{origin}: time is {time}; {len(series):,} series{keys}: {listed(series)}")
