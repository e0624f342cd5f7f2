"""Times in zarr stores and NetCDF files that xarray does not decode by itself."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, note
from ..inputs import times
from ..inputs.columns import TIME_NAME
from .places import Place
from .tables.numeric_dates import dates_in_digits


def counts_months(variable: xr.Variable) -> bool:
    return bool(re.match(r"(month|year)s? since ", str(variable.attrs.get("units")), re.I))


def from_months(variable: xr.Variable) -> xr.Variable:
    """Calendar months or years since a date. A fraction is one of its own month."""
    unit, _, origin = variable.attrs["units"].split()[:3]
    year, month, day = [*map(int, re.findall(r"\d+", origin)), 1, 1][:3]
    months = np.round(variable.values * (1.0 if unit.lower().startswith("m") else 12.0), 4)
    whole = np.datetime64(f"{year:04}-{month:02}") + np.floor(months).astype("m8[M]")
    start, end = whole.astype("M8[s]"), (whole + np.timedelta64(1, "M")).astype("M8[s]")
    offset = np.minimum(np.timedelta64(day - 1, "D"), end - start - np.timedelta64(1, "D"))
    return xr.Variable(variable.dims, start + offset + (end - start) * (months % 1))


def with_dates_of_numbers(data: xr.Dataset, dim: Hashable | None, layout: str | None) -> xr.Dataset:
    """A coordinate of time may hold numbers such as 20100101, and no CF units."""
    for name, coordinate in data.coords.items():
        is_time = name == dim or (dim is None and TIME_NAME.fullmatch(str(name)))
        if not (
            is_time and coordinate.ndim == 1 and coordinate.size and coordinate.dtype.kind in "iuf"
        ):
            continue
        if (coordinate.values % 1).any() or "since" in str(coordinate.attrs.get("units")):
            continue
        cells = coordinate.values.astype(np.int64).astype(str).astype(object)
        if layout is None:
            dates = found[0] if (found := dates_in_digits(cells)) else None
        else:
            dates = pd.to_datetime(cells, format=layout, errors="coerce").to_numpy()
        if dates is not None and not pd.isna(dates).any():
            note(f"{name!r} holds dates written as numbers, such as {cells[0]}")
            data = data.assign_coords({name: (coordinate.dims, dates)})
    return data


def is_timeless(data: xr.Dataset, dim: Hashable | None) -> bool:
    """Return whether this is a single layer without time, as a quality layer may be."""
    is_dated = any(map(times.has_dates, data.coords.values()))
    return len(data) == 1 and not is_dated and not {dim, "time"} & {*data.dims, *data.coords}


def as_one_date(data: xr.Dataset, place: Place, date: Any, dim: Hashable | None) -> xr.Dataset:
    """One step, at the date of the file's name, or else of its attributes."""
    if date is None:
        date = pd.to_datetime(data.attrs.get("time_coverage_start"), errors="coerce", utc=True)
        if pd.isna(date):
            raise InputError(
                f"{place} has no dimension {dim or 'time'!r}, and its name no date: name the "
                f"dimension with --dim, of {listed(data.dims)}, or the date with --date-format"
            )
        date = date.tz_convert(None)
    return data.expand_dims({dim or "time": [np.datetime64(date, "s")]})
