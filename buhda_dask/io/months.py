"""Keeping some months of each year."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..inputs import times
from .tables.dates import month_number


def months_of(given: Any) -> set[int]:
    """From 6, [6, 7], "6-9", "jun-sep", "11-2" (over the new year) or "3,4,9-10"."""
    given = sorted(given, key=str) if isinstance(given, set | frozenset) else given
    parts = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
    months: set[int] = set()
    for part in parts or [""]:
        words = re.split(r"\s*[-–]\s*", str(part).strip().lower())
        ends = [int(word) if word.isdigit() else month_number(word) or 0 for word in words]
        if len(ends) > 2 or not all(1 <= end <= 12 for end in ends):
            raise InputError(f"months takes numbers from 1 to 12, as 6-9 or 12,1,2, not {given!r}")
        months |= {(ends[0] + k - 1) % 12 + 1 for k in range((ends[-1] - ends[0]) % 12 + 1)}
    return months


def months_along(array: xr.DataArray, dim: Hashable | None) -> np.ndarray:
    """Return each step's month, from 1."""
    coordinate = array[times.choose_labels(array, times.choose_dim(array, dim), dim)]
    if times.has_dates(coordinate) and coordinate.dtype != object:
        found = np.asarray(pd.Series(coordinate.variable.data).dt.month)  # in the dates' own zone
    elif times.is_cftime(coordinate.values):
        found = np.array([date.month for date in coordinate.values])
    else:
        dates = times.comparable(coordinate.values)
        if dates is not None and times.are_decimal_years(dates):
            dates = times.from_decimal_years(dates)
        if dates is None or dates.dtype.kind != "M":
            raise InputError(
                f"months needs dates, which {coordinate.name!r} does not hold: name the dates "
                "with --dim or --date-format, or drop --months"
            )
        found = dates.astype("M8[M]").astype(int) % 12 + 1
    return np.asarray(found)


def within_months(array: xr.DataArray, dim: Hashable | None, months: set[int]) -> xr.DataArray:
    """Keep the steps whose dates lie in these months, which count from 1."""
    found = months_along(array, dim)
    if not (kept := np.isin(found, list(months))).any():
        raise InputError(
            f"no date falls in the months {listed(sorted(months))}: the data has "
            f"{listed(np.unique(found))}"
        )
    return array.isel({times.choose_dim(array, dim): np.flatnonzero(kept)})
