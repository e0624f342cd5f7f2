"""The calendar's periods of a panel's steps."""

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..inputs import times
from ..inputs.panel import Panel

EVERY = ("year", "quarter", "month")


def check_every(panel: Panel, every: str | None) -> None:
    if every is not None and periods_of(panel, every) is None:
        raise InputError(
            f"the steps have no dates, so there is no {every}: give every=None (--every all)"
        )


def periods_of(panel: Panel, every: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each step's code, and the names of all the periods spanned; or None without dates.

    A year's name is its number, and the others' are as "2019Q3" and "2019-07".
    """
    if every not in EVERY:
        raise InputError(f"every must be one of {listed(EVERY)}, or None for all, not {every!r}")
    values = times.comparable(panel.labels)
    if values is not None and values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        zone = panel.time_zone
        dates = dates.tz_localize("UTC").tz_convert(zone) if zone else dates
        months = 12 * dates.year.to_numpy(np.int64) + dates.month.to_numpy() - 1
    elif values is not None and times.is_cftime(values):
        months = np.array([12 * date.year + date.month - 1 for date in values])
    elif values is not None and values.dtype.kind in "iuf" and _are_years(panel, values):
        months = np.floor(12.0 * values + 1e-3).astype(np.int64)
    else:
        return None
    numbers = months // {"year": 12, "quarter": 3, "month": 1}[every]
    spanned = np.arange(numbers.min(), numbers.max() + 1)
    if every == "quarter":
        spanned = np.array([f"{k // 4}Q{k % 4 + 1}" for k in spanned], object)
    elif every == "month":
        spanned = np.array([f"{k // 12}-{k % 12 + 1:02}" for k in spanned], object)
    return numbers - numbers.min(), spanned


def _are_years(panel: Panel, values: np.ndarray) -> bool:
    name = str(panel.labels_name)
    return "year" in name.lower() or bool(1000 <= values[0] <= values[-1] < 2500)
