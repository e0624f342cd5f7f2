"""The labels of the steps: which coordinate holds them, and whether they are in order."""

import contextlib
import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed

UNSORTED_AT = "buhda_unsorted_at"  # in the encoding
PIVOT_YEAR = 69  # a two-digit year below this is of the 2000s


def is_cftime(values: np.ndarray) -> bool:
    return values.dtype == object and values.size > 0 and hasattr(values.flat[0], "calendar")


def has_dates(coordinate: xr.DataArray) -> bool:
    """Return whether this is a coordinate of dates along one dimension, in any calendar."""
    if coordinate.ndim != 1:
        return False
    if coordinate.dtype.kind == "M" or isinstance(coordinate.dtype, pd.PeriodDtype):
        return True
    if coordinate.dtype != object or not coordinate.size:
        return False
    first = coordinate.values[0]
    return hasattr(first, "timetuple") or isinstance(first, pd.Period)


def choose_dim(data: xr.DataArray | xr.Dataset, dim: Hashable | None) -> Hashable:
    """Return the dimension to segment: that of `dim`, or else `time`, or else the one with
    dates."""
    dims = listed(data.dims) or "none"
    if dim is None:
        dated = {c.dims[0] for c in data.coords.values() if has_dates(c)}
        if "time" in data.dims:
            return "time"
        if len(dated) == 1:
            return dated.pop()
        raise InputError(
            f"cannot tell which dimension to segment: name one with dim (--dim), of {dims}"
        )
    if dim in data.dims:
        return dim
    if dim in data.coords and data[dim].ndim == 1:
        return data[dim].dims[0]
    raise InputError(f"there is no dimension {dim!r}: set dim (--dim) to one of {dims}")


def choose_labels(data: xr.DataArray, dim: Hashable, asked: Hashable | None) -> Hashable:
    """The coordinate that names the steps: the one asked for, else the one with dates."""
    if asked != dim and asked in data.coords:
        return asked
    dated = [name for name, c in data.coords.items() if c.dims == (dim,) and has_dates(c)]
    return dated[0] if len(dated) == 1 else dim


def _zone_name(zone: datetime.tzinfo) -> str:
    """One that pandas knows again. dateutil's zones show theirs only in their file's path."""
    for name in (str(zone), str(zone).rstrip("')").rpartition("zoneinfo/")[2]):
        with contextlib.suppress(KeyError, ValueError, OSError):
            pd.Timestamp(0, tz=name)
            return name
    return "UTC"


def plain_labels(coordinate: xr.DataArray) -> tuple[np.ndarray, str | None]:
    """Labels that zarr and NetCDF can store, in UTC, and the time zone that they had."""
    if not has_dates(coordinate) or (coordinate.dtype == object and is_cftime(coordinate.values)):
        return np.asarray(coordinate.values), None
    index = pd.Index(coordinate.variable.data)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    try:
        dates = pd.DatetimeIndex(index)
    except (TypeError, ValueError):  # offsets that differ, as across summer time
        dates = pd.DatetimeIndex(pd.to_datetime(index, utc=True))
    return (
        (dates.values, None)
        if dates.tz is None
        else (dates.tz_convert(None).values, _zone_name(dates.tz))
    )


def comparable(labels: np.ndarray) -> np.ndarray | None:
    """The labels as dates or numbers; None for text that names no date."""
    if labels.dtype.kind not in "OUST" or is_cftime(labels):
        return labels
    try:
        return np.asarray(pd.to_numeric(labels.astype(object)))
    except (TypeError, ValueError):
        pass
    try:
        return (
            pd.to_datetime(labels.astype(object), format="ISO8601", utc=True)
            .tz_convert(None)
            .values
        )
    except (TypeError, ValueError):
        return None


def check_order(labels: np.ndarray, name: Hashable, line: str | None = None) -> None:
    """`line` is where a table first goes back in time."""
    missing = np.flatnonzero(pd.isna(labels))
    if len(missing):
        raise InputError(
            f"{name!r} is missing at step {missing[0]} ({len(missing)} in all): fill it in, or "
            f"drop those steps, as with data.sel({name}=data[{name!r}].notnull())"
        )
    values: Any = comparable(labels)
    back = np.flatnonzero([] if values is None else values[1:] < values[:-1])
    if len(back) and line is not None:
        raise InputError(
            f"{line}: {name!r} is not sorted, as {spelled(labels[back[0] + 1])} follows "
            f"{spelled(labels[back[0]])}; correct it, or sort the rows by time"
        )
    if len(back):
        raise InputError(
            f"{name!r} is not sorted: step {back[0] + 1} ({spelled(labels[back[0] + 1])}) follows "
            f"{spelled(labels[back[0]])}; sort it first, as with data.sortby({name!r})"
        )


def spelled(label: Any) -> str:
    if isinstance(label, np.datetime64):
        label = pd.Timestamp(label)
    return str(label).removesuffix(" 00:00:00")


def decimal_years(dates: np.ndarray) -> np.ndarray:
    """Of NumPy's dates or cftime's: the middle of 2020 is 2020.5."""
    if dates.dtype.kind == "M":
        year = dates.astype("M8[Y]")
        start, end = year.astype("M8[s]"), (year + np.timedelta64(1, "Y")).astype("M8[s]")
        return np.asarray(1970 + year.astype(float) + (dates - start) / (end - start))
    starts = [date.replace(month=1, day=1, hour=0, minute=0, second=0) for date in dates]
    return np.array(
        [
            date.year + (date - start) / (start.replace(year=date.year + 1) - start)
            for date, start in zip(dates, starts, strict=True)
        ]
    )


def are_decimal_years(values: np.ndarray) -> bool:
    """Whether numbers can be read as 2020.5 is."""
    return values.dtype.kind == "f" and bool(
        1000 <= values.min() <= values.max() < 2500 and (values % 1).any()
    )


def from_decimal_years(years: np.ndarray) -> np.ndarray:
    """R writes the start of a month as a twelfth of the year, to two or three decimals."""
    months = (years - 1970) * 12
    if np.abs(months - months.round()).max() < 0.07:
        return months.round().astype(int).astype("M8[M]").astype("M8[s]")
    whole = (years // 1 - 1970).astype(int).astype("M8[Y]")
    start, end = whole.astype("M8[s]"), (whole + np.timedelta64(1, "Y")).astype("M8[s]")
    return np.asarray(start + (end - start) * (years % 1))
