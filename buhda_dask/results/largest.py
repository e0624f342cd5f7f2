"""One change of each series, and the planes that a raster of it has."""

import datetime

import numpy as np
import pandas as pd
import xarray as xr

from ..inputs import times
from .choice import Choice
from .columns import columns_of, gathered, in_band, ranks_of
from .schema import MEANINGS, OF_A_CHANGE, form_flags, labels_at, with_date_encoding
from .view import View

_PICKED = (*OF_A_CHANGE, "time_confirmed")


def largest(view: View, pick: str = "largest") -> xr.Dataset:
    """Return each series' largest, first or last change, over the series."""
    band = view.chosen_band(None)
    result = view.result
    Choice(band=band, pick=pick).check(view.band_names)
    columns = columns_of(view)
    wanted = {name: column for name, column in columns.items() if name in (*_PICKED, "row")}
    picked = gathered(view, wanted, ranks_of(view, columns, band, pick), 1)
    out = result[[n for n in ("changes_found", "scale", "status") if n in result]]
    mapping = {k: v for k, v in result["status"].attrs.items() if k == "grid_mapping"}
    sources = {"slope_after": "segment_slope", "level_before": "segment_mean"}
    for name in (name for name in _PICKED if name in picked):
        known = result.get(name, result.get(sources.get(name)))
        attrs = (form_flags() if known is None else known.attrs) | mapping
        attrs |= {"long_name": MEANINGS[name]} if name in MEANINGS else {}
        out[name] = picked[name].dims[1:], picked[name][0].data, attrs
    out.attrs = {k: v for k, v in result.attrs.items() if k != "buhda_format"}
    return with_date_encoding(out, result)


def largest_planes(view: View) -> xr.DataArray:
    """(plane, series…): the date as a number, the jump and the strength. NaN for no change.

    Without a chosen band, each band's jump is a plane.
    """
    found = largest(view)
    (numbers, name) = _date_numbers(view)
    position = found["position"]
    planes = {name: position.copy(data=labels_at(numbers, position.data))}
    for title, band in view.jump_names(" in ").items():
        planes[title] = position.copy(data=in_band(view, found["jump"].variable, band).data)
    planes |= {"strength": found["strength"]} if "strength" in found else {}
    return xr.Dataset(planes).to_dataarray("plane").where(position >= 0).astype(numbers.dtype)


def _date_numbers(view: View) -> tuple[np.ndarray, str]:
    """In float32 where that tells the steps apart. A decimal year stays within its own day."""
    labels = times.comparable(view.labels)
    if labels is None or labels.dtype.kind in "mb":
        return np.arange(len(view.labels), dtype=np.float32), "date (step)"
    if labels.dtype.kind in "iuf":
        return _narrowest(labels.astype(np.float64)), "date"
    if times.is_cftime(labels):
        days = np.array([d.replace(hour=0, minute=0, second=0, microsecond=0) for d in labels])
        following = days + datetime.timedelta(days=1)
    else:
        if zone := view.result.attrs.get("time_zone"):
            labels = pd.DatetimeIndex(labels, tz="UTC").tz_convert(zone).tz_localize(None).values
        days = labels.astype("M8[D]")
        following = days + np.timedelta64(1, "D")
    years = _narrowest(times.decimal_years(labels))
    start, end = times.decimal_years(days), times.decimal_years(following)
    years = np.where((years <= start) & (start % 1 > 0), np.nextafter(years, np.inf), years)
    return np.where(years >= end, np.nextafter(years, -np.inf), years), "date (decimal year)"


def _narrowest(numbers: np.ndarray) -> np.ndarray:
    gaps = np.diff(np.unique(numbers))
    rounding = np.spacing(np.float32(abs(numbers).max()))
    is_exact = (numbers.astype(np.float32) == numbers).all()
    return numbers.astype(np.float32) if is_exact or rounding < np.median(gaps) / 10 else numbers
