"""Each series' largest change, and the planes that a raster of it has."""

import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..forms import FORMS
from ..inputs import times
from .assemble import OF_A_CHANGE, labels_at, with_date_encoding
from .view import TIMES, View

_SIGNS = {None: 0, "up": 1, "down": -1}
_PICKED = (*OF_A_CHANGE, "time_confirmed")
_NONE = {"position": -1, "row": -1, "duration": -1, "form": 0}


class Choice(NamedTuple):
    """What an output shows: which changes in a map, and the seconds a step in events."""

    direction: str | None = None  # "any" asks for each series' largest too
    band: Any = None
    min_pixels: int = 1
    tr: float | None = None

    @property
    def sign(self) -> str | None:
        return None if self.direction == "any" else self.direction


def largest(view: View, direction: str | None, band: Any = None, between: Any = None) -> xr.Dataset:
    if direction not in tuple(_SIGNS):
        raise InputError(f'direction must be "up", "down" or None, not {direction!r}')
    result, dim = view.result, view.row_dim
    columns = _columns(view)
    size = _sizes(view, columns["jump"], direction, band).fillna(0)
    if not view.is_each:
        size = size.where(result["changed"].variable & (columns["position"] >= 0), 0)
    if between is not None:
        first, stop = _steps_between(view, between)
        size = size.where((columns["position"] >= first) & (columns["position"] < stop), 0)
    if view.is_each:
        size = _without_lesser_dips(size, columns, dim)
    picked = {
        name: xr.apply_ufunc(
            partial(_at_largest, none=_NONE.get(name, np.nan)),
            *(size, column),
            input_core_dims=[[dim], [dim]],
            dask="parallelized",
            output_dtypes=[column.dtype],
            dask_gufunc_kwargs={"allow_rechunk": True},
            keep_attrs=False,
        ).transpose(*view.band_dims, ..., missing_dims="ignore")
        for name, column in columns.items()
    }
    if not view.is_each:
        for name in (name for name in TIMES if name in result):
            dates = labels_at(result[name].values, picked["row"].data)
            picked[name] = xr.Variable(view.series_dims, dates)
    out = result[[n for n in ("changes_found", "scale", "status") if n in result]]
    mapping = {k: v for k, v in result["status"].attrs.items() if k == "grid_mapping"}
    for name in (name for name in _PICKED if name in picked):
        known = result[name if name in result else "segment_slope"].attrs
        out[name] = picked[name].dims, picked[name].data, known | mapping
    out.attrs = {k: v for k, v in result.attrs.items() if k != "buhda_format"}
    return with_date_encoding(out, result)


def _without_lesser_dips(
    size: xr.Variable, columns: dict[str, xr.Variable], dim: str
) -> xr.Variable:
    """A change that heals is passed over where one that lasts is stronger, however deep it is."""
    heals = sum(columns["form"] == code for code, form in FORMS.items() if form.heals) > 0
    strength = columns["strength"].fillna(0)
    lasting = strength.where((size > 0) & ~heals, 0).max(dim)
    return size.where(~heals | (strength > lasting), 0)


def _sizes(view: View, jump: xr.Variable, direction: str | None, band: Any) -> xr.Variable:
    """Over several bands, the length of the jump in noise scales."""
    check_band(Choice(direction, band), view.band_names)
    if band is not None or (view.band_dims and direction):
        jump = jump.isel({view.band_dims[0]: 0 if band is None else band_index(view, band)})
    elif view.band_dims:
        return ((jump / view.result["scale"].variable) ** 2).sum(view.band_dims) ** 0.5
    return jump * _SIGNS[direction] if direction else abs(jump)


def check_band(choice: Choice, bands: list[Any] | None) -> None:
    if choice.band is None:
        if choice.sign and len(bands or ()) > 1:
            raise InputError(
                f"a direction needs a band (--band): choose from {listed(bands or ())}"
            )
    elif bands is None:
        raise InputError("band applies only to a result made with bands (--bands): leave it unset")
    elif str(choice.band) not in map(str, bands):
        raise InputError(f"there is no band {choice.band!r}: choose from {listed(bands)}")


def band_index(view: View, band: Any) -> int:
    return list(map(str, view.band_names or ())).index(str(band))


def _steps_between(view: View, between: Any) -> tuple[int, int]:
    """As in `sel`, both ends count, and "2019" is the whole of that year."""
    if isinstance(between, str) or np.shape(between) != (2,):
        raise InputError(
            f'between takes a first and a last date, as ("2018", "2019-06"), not {between!r}'
        )
    steps = xr.DataArray(np.arange(len(view.labels)), {"time": view.labels})
    try:
        inside = steps.sel(time=slice(*between)).values
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"between={between!r} cannot be compared with the dates: {error}"
        ) from error
    if not len(inside):
        span = " to ".join(times.spelled(label) for label in view.labels[[0, -1]])
        raise InputError(f"between={between!r} holds none of the dates, which run from {span}")
    return inside[0], inside[-1] + 1


def _columns(view: View) -> dict[str, xr.Variable]:
    """Each variable over the changes, and perhaps the series."""
    result, dim = view.result, view.row_dim
    if view.is_each:
        return {name: result[name].variable for name in _PICKED if name in result}
    positions = result["position"].values
    table = {"position": positions, "row": np.arange(len(positions))}
    table |= {name: result[name].values for name in ("strength", "duration") if name in result}
    columns = {name: _by_row(view, values) for name, values in table.items()}
    if "segment_slope" in result:
        view.require_whole("segment")
        slopes = result["segment_slope"].variable
        later = np.arange(1, len(slopes))
        later = later if view.is_grouped else result["segment_start"].values.searchsorted(positions)
        columns["slope_after"] = xr.Variable((dim, *slopes.dims[1:]), slopes.data[later])
    return columns | {"jump": result["jump"].variable}


def _by_row(view: View, values: np.ndarray) -> xr.Variable:
    """A column of the table of changes, along the rows of `jump`."""
    if not view.is_grouped:
        return xr.Variable("change", values)
    sizes, cells = view.result.sizes, (view.regions(), view.rows())
    table = np.full((sizes["region"] + 1, sizes["ordinal"]), -1, values.dtype)
    table[cells] = values
    found: xr.Variable = xr.apply_ufunc(
        table.__getitem__,
        view.series_region().variable,
        output_core_dims=[["ordinal"]],
        dask="parallelized",
        output_dtypes=[values.dtype],
        dask_gufunc_kwargs={"output_sizes": {"ordinal": sizes["ordinal"]}},
    )
    return found


def _at_largest(size: np.ndarray, values: np.ndarray, none: float) -> np.ndarray:
    missing = {"M": "NaT", "m": "NaT", "O": "", "T": "", "U": ""}.get(values.dtype.kind, none)
    size, values = np.broadcast_arrays(size, values)
    out = np.full(size.shape[:-1], missing, values.dtype)
    if size.shape[-1]:
        row = size.argmax(axis=-1)[..., None]
        chosen = np.take_along_axis(values, row, axis=-1)[..., 0]
        np.copyto(out, chosen, where=size.max(axis=-1) > 0)
    return out


def largest_planes(view: View, choice: Choice) -> xr.DataArray:
    """(plane, series…): the date as a number, the jump and the strength. NaN for no change.

    Without a chosen band, each band's jump is a plane.
    """
    found = largest(view, choice.sign, choice.band)
    numbers, name = _date_numbers(view)
    position, jump = found["position"], found["jump"]
    if choice.min_pixels > 1:
        from .patches import in_large_patches

        position = position.where(in_large_patches(position, choice.min_pixels), -1)
    planes = {name: position.copy(data=labels_at(numbers, position.data))}
    if choice.band is not None:
        planes["jump"] = jump[band_index(view, choice.band)].drop_vars(
            view.band_dims, errors="ignore"
        )
    elif view.band_dims:
        for own in jump:
            planes[f"jump in {own[view.band_dims[0]].values}"] = own.drop_vars(
                view.band_dims, errors="ignore"
            )
    else:
        planes["jump"] = jump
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
