"""From a data frame, wide or long, to a (time, series) DataArray."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, warn
from .clocks import unfolded
from .columns import TIME_NAME, column_names, holds_years, note_roles
from .long_tables import widened
from .times import PIVOT_YEAR

_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "second")},
    **{"yr": "year", "jahr": "year", "yyyy": "year", "mo": "month", "mon": "month"},
    **{"monat": "month", "dy": "day", "tag": "day", "hr": "hour", "quarter": "quarter"},
    **{"qtr": "quarter", "week": "week", "doy": "doy", "dayofyear": "doy", "day_of_year": "doy"},
    "yday": "doy",
}


def calendar_parts(names: Any) -> dict[str, Any]:
    """Which of the columns' `names` holds each part of a date; none without a year and more."""
    keyed = [(str(name).lower().lstrip("#"), name) for name in names]
    parts = {_PARTS[key]: name for key, name in keyed if key in _PARTS}
    # Only their order tells the months' MM from the minutes' mm, or from millimetres.
    letters = [(key, name) for key, name in keyed if key in ("yyyy", "yy", "mm", "dd", "hh")]
    if order := re.match(r"(?:yy)?yy mm dd(?: hh(?: mm)?)?", " ".join(key for key, _ in letters)):
        titles = ("year", "month", "day", "hour", "minute")[: len(order[0].split())]
        parts = {title: name for title, (_, name) in zip(titles, letters, strict=False)}
    return parts if "year" in parts and parts.keys() & {"month", "quarter", "week", "doy"} else {}


def dates_from_parts(parts: pd.DataFrame) -> pd.Series:
    """NaT where they make no date. The columns are named as the keys of `calendar_parts`."""
    year = parts["year"]
    if year.dtype.kind in "iuf" and (year < 100).all():
        parts = parts.assign(year=year + np.where(year < PIVOT_YEAR, 2000, 1900))
    known = [name for name in parts if name not in ("quarter", "week", "doy")]
    if "month" in parts or "quarter" in parts:
        month = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
        whole = pd.DataFrame({"day": 1, **parts[known], "month": month})
        return pd.to_datetime(whole, errors="coerce")
    days = parts["doy"] - 1 if "doy" in parts else 7 * (parts["week"] - 1)
    starts = pd.to_datetime(pd.DataFrame({**parts[known], "month": 1, "day": 1}), errors="coerce")
    return starts + pd.to_timedelta(days.where(days.between(0, 365)), "D")


def from_frame(
    data: Any, dim: Hashable | None, wanted: Sequence[Hashable] = (), origin: object = "the table"
) -> xr.DataArray:
    """Of pandas or polars. `wanted` are the columns of values, or else all that may be."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        data = pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    frame = data.to_frame() if isinstance(data, pd.Series) else _indexed_by_time(data, dim)
    if isinstance(data, pd.Series) and dim not in (None, frame.index.name, "time", 0):
        raise InputError(f"there is no column or index {dim!r}: a Series has only its index")
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the index has several levels: unstack() all but time into columns")
    frame = frame.infer_objects()
    frame, keys = widened(frame, wanted, origin) if isinstance(data, pd.DataFrame) else (frame, "")
    for name, dtype in frame.dtypes.items():
        if dtype.kind not in "biufc" and len(frame):
            raise InputError(
                f"column {name!r} holds text or other values that are not numbers ({dtype}): "
                "drop it, convert it, or name it as dim if it is the time"
            )
    plain = all(isinstance(dtype, np.dtype) and dtype.kind != "b" for dtype in frame.dtypes)
    values = frame.to_numpy() if plain else frame.to_numpy(np.float64, na_value=np.nan)
    time = "time" if frame.index.name is None else str(frame.index.name)
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(index.dtype, np.dtype) and index.dtype.kind == "M":
        index = pd.Index(unfolded(index.to_numpy()))
    if isinstance(data, pd.Series):
        return xr.DataArray(values[:, 0], {time: index.rename(time)}, [time], name=data.name)
    series = "series" if frame.columns.name in (None, time) else str(frame.columns.name)
    note_roles(origin, "the index" if frame.index.name is None else repr(time), frame.columns, keys)
    coords = {time: index.rename(time), series: column_names(frame.columns)}
    return xr.DataArray(values, coords, [time, series])


def _holds_dates(column: pd.Series) -> bool:
    first = column.iloc[0] if len(column) else None
    return column.dtype.kind == "M" or isinstance(first, pd.Period) or hasattr(first, "timetuple")


def _indexed_by_time(frame: pd.DataFrame, dim: Hashable | None) -> pd.DataFrame:
    if dim is not None and dim in frame.columns:
        return frame.set_index(dim)
    if dim not in (None, frame.index.name, "time", 0):
        raise InputError(
            f"there is no column or index {dim!r}: choose from {listed(frame.columns)}"
        )
    parts = calendar_parts(frame.columns)
    named = [name for name in frame.columns if TIME_NAME.fullmatch(str(name))]
    if frame.index.dtype.kind not in "iu" or (dim is not None and dim == frame.index.name):
        if dim is None and frame.index.dtype.kind == "O" and years_in(frame.columns) is not None:
            return frame.T.set_axis(years_in(frame.columns))
        return _without(frame, [*named, *parts.values()])
    kinds = frame.dtypes.map(lambda dtype: dtype.kind in "MO").to_numpy(bool)
    dated = [frame.columns[i] for i in np.flatnonzero(kinds) if _holds_dates(frame.iloc[:, i])]
    if not dated and parts:
        dates = dates_from_parts(pd.DataFrame({key: frame[name] for key, name in parts.items()}))
        return frame.drop(columns=list(parts.values())).set_axis(pd.Index(dates, name="time"))
    if not (dated or named) and frame.shape[1] > 1:
        whole = np.flatnonzero([dtype.kind in "iu" for dtype in frame.dtypes])
        named = [frame.columns[i] for i in whole if holds_years(frame.iloc[:, i])]
    if len(found := dated or named) > 1:
        raise InputError(f"the time could be any of the columns {listed(found)}: name it with dim")
    if not found:
        return frame
    return _without(
        frame.set_index(found[0]), [n for n in (*named, *parts.values()) if n != found[0]]
    )


def _without(frame: pd.DataFrame, times: list[Any]) -> pd.DataFrame:
    if times := list(dict.fromkeys(times)):
        warn(f"left out the columns {listed(times)}, which tell the time and are not series")
    return frame.drop(columns=times) if times else frame


def years_in(names: Any, fewest: int = 4) -> np.ndarray | None:
    """If the names are enough years in order, spelt as 1970, X1970 or "1970 [YR1970]"."""
    pattern = r"(?:[A-Z]|YR|year[_ ]?)?(1[6-9]\d\d|2[01]\d\d)(?:\.0+(?:e.*)?| ?\[.*\])?"
    found = [re.fullmatch(pattern, str(name), re.I) for name in names]
    if len(found) < fewest or not all(found):
        return None
    years = np.array([int(match[1]) for match in found if match])
    return years if abs(np.sign(np.diff(years)).sum()) == len(years) - 1 else None
