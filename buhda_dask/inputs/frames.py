"""From a data frame, wide or long, to a (time, series) DataArray."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, warn

TIME_NAME = re.compile(r"year|yr|jahr|date|datum|time|time_?stamp|date_?time|time_?period", re.I)
_KEY_NAME = re.compile(r"(?:.*[_ ])?(?:id|code|key)|station|site|subject|sensor|series|unit", re.I)
_PARTS = {
    **{name: name for name in ("year", "month", "day", "hour", "minute", "second")},
    **{"yr": "year", "jahr": "year", "yyyy": "year", "mo": "month", "mon": "month"},
    **{"monat": "month", "dy": "day", "tag": "day", "hr": "hour", "quarter": "quarter"},
    **{"qtr": "quarter", "week": "week", "doy": "doy", "dayofyear": "doy", "day_of_year": "doy"},
}


def calendar_parts(names: Any) -> dict[str, Any]:
    """Which of the columns' `names` holds each part of a date; none without a year and more."""
    parts = {_PARTS[key]: n for n in names if (key := str(n).lower().lstrip("#")) in _PARTS}
    return parts if "year" in parts and parts.keys() & {"month", "quarter", "week", "doy"} else {}


def dates_from_parts(parts: pd.DataFrame) -> pd.Series:
    """NaT where they make no date. The columns are named as the keys of `calendar_parts`."""
    known = [name for name in parts if name not in ("quarter", "week", "doy")]
    if "month" in parts or "quarter" in parts:
        month = parts["month"] if "month" in parts else 3 * parts["quarter"] - 2
        whole = pd.DataFrame({"day": 1, **parts[known], "month": month})
        return pd.to_datetime(whole, errors="coerce")
    days = parts["doy"] - 1 if "doy" in parts else 7 * (parts["week"] - 1)
    starts = pd.to_datetime(pd.DataFrame({**parts[known], "month": 1, "day": 1}), errors="coerce")
    return starts + pd.to_timedelta(days.where(days.between(0, 365)), "D")


def from_frame(data: Any, dim: Hashable | None) -> xr.DataArray:
    """Of pandas or polars."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        data = pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    frame = data.to_frame() if isinstance(data, pd.Series) else _indexed_by_time(data, dim)
    if isinstance(data, pd.Series) and dim not in (None, frame.index.name, "time", 0):
        raise InputError(f"there is no column or index {dim!r}: a Series has only its index")
    if isinstance(frame.index, pd.MultiIndex):
        raise InputError("the index has several levels: unstack() all but time into columns")
    frame = frame.infer_objects()
    frame = pivoted(frame) if isinstance(data, pd.DataFrame) else frame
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
    if isinstance(data, pd.Series):
        return xr.DataArray(values[:, 0], {time: index.rename(time)}, [time], name=data.name)
    series = "series" if frame.columns.name in (None, time) else str(frame.columns.name)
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


def years_in(names: Any) -> np.ndarray | None:
    """If the names are four or more years in order, spelt as 1970, X1970 or "1970 [YR1970]"."""
    pattern = r"(?:[A-Z]|YR|year[_ ]?)?(1[6-9]\d\d|2[01]\d\d)(?:\.0+(?:e.*)?| ?\[.*\])?"
    found = [re.fullmatch(pattern, str(name), re.I) for name in names]
    if len(found) < 4 or not all(found):
        return None
    years = np.array([int(match[1]) for match in found if match])
    return years if abs(np.sign(np.diff(years)).sum()) == len(years) - 1 else None


def pivoted(frame: pd.DataFrame, extra_keys: tuple[Hashable, ...] = ()) -> pd.DataFrame:
    """A long table has each time over again, once for each value of its keys. Others stay."""
    if frame.index.is_unique or not frame.columns.is_unique:
        return frame
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]
    numbered = [n for n in frame.columns[:-1] if n not in text and (frame[n] % 1 == 0).all()]
    numbered.sort(key=lambda n: not (n in extra_keys or _KEY_NAME.fullmatch(str(n))))
    for keys in (
        [[name] for name in text]
        + [text]
        + [[n] for n in numbered]
        + [[*text, n] for n in numbered]
    ):
        if not keys or len(keys) == len(frame.columns):
            continue
        index = pd.MultiIndex.from_arrays([frame.index, *(frame[key] for key in keys)])
        labels = frame[keys].astype(str).agg(" ".join, axis=1) if index.is_unique else None
        # Each key must recur, and for a column of numbers on most dates, or it is a mere value.
        fill = 2 if set(keys) <= set(text) else max(frame.index.nunique() / 2, 2)
        if labels is None or labels.nunique() * fill > len(frame):
            continue
        ids = [n for n in numbered if n in extra_keys or _KEY_NAME.fullmatch(str(n))]
        values = frame.drop(columns=list({*text, *keys, *ids}))
        if not values.shape[1]:
            continue
        wide = values.set_axis(pd.MultiIndex.from_arrays([frame.index, labels])).unstack()
        wide = wide.reindex(columns=labels.unique(), level=1)
        names = wide.columns.droplevel(0) if values.shape[1] == 1 else wide.columns.swaplevel()
        return wide.set_axis(column_names(names), axis=1)
    return frame


def column_names(columns: pd.Index) -> np.ndarray:
    if isinstance(columns, pd.MultiIndex):
        return np.array([" ".join(map(str, name)) for name in columns], object)
    if columns.dtype.kind in "biufMm":
        return np.asarray(columns)
    return np.array([str(name) for name in columns], object)
