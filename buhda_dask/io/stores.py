"""Zarr stores and NetCDF files."""

import contextlib
import re
import tempfile
import warnings
import zipfile
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr

from .._errors import InputError, UnknownNameError, describe, listed, note, warn
from ..inputs import times
from ..inputs.columns import TIME_NAME
from ..inputs.decoding import chunked, decoded
from ..inputs.panel import check_length, is_quality_layer, pooled, series_variables, with_crs
from .joining import joined
from .names import chosen_names, dates_in, split_at_commas
from .places import Place
from .precedent import Precedent
from .tables.numeric_dates import dates_in_digits

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

_LARGEST_DOWNLOAD = 2**30
_ZERO_FILL = "buhda_zero_fill"


@dataclass(frozen=True)
class GivenStore(Place):
    """One of zarr's own store objects."""

    store: Any = None

    @property
    def zarr_options(self) -> dict[str, Any]:
        return {}


class Choice(NamedTuple):
    """What to take from each file."""

    names: list[str]
    dim: Hashable | None
    group: str | None
    nodata: list[float] | None  # None keeps the values as they are stored
    date_format: str | None
    exclude: list[str]
    quality: str | None  # a layer that is no series
    precedent: Precedent | None = None


def _store(place: Place) -> Any:
    if isinstance(place, GivenStore):
        return place.store
    if place.suffix == ".zip" and place.is_local:
        with zipfile.ZipFile(place.url) as archive:
            marks = [name for name in archive.namelist() if name.endswith(ZARR_MARKS)]
        if not marks:
            raise InputError(f"{place} holds no zarr store: unpack it, and name the files inside")
        root = min(marks, key=lambda name: name.count("/")).rpartition("/")[0]
        return zarr.open(zarr.storage.ZipStore(place.url, mode="r"), path=root, mode="r").store_path
    return f"zip::{place.url}" if place.suffix == ".zip" else place.url


def open_dataset(place: Place, kind: str, group: str | None = None, **options: Any) -> xr.Dataset:
    """Open one zarr store or NetCDF file with xarray's `options`. Any failure is an InputError."""
    if kind == "netcdf":
        from .netcdf import LockedBackend

        options["engine"] = LockedBackend
    else:
        options |= {"engine": "zarr", "backend_kwargs": place.zarr_options}
    try:
        if kind == "netcdf" and not place.is_local:
            with _downloaded(place) as path:
                return xr.load_dataset(path, group=group, **options)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?s).*consolidated metadata")
            return xr.open_dataset(_store(place), group=group, **options)
    except InputError:
        raise
    except Exception as error:  # the back ends raise almost anything
        if group is not None and (known := _groups(place, kind)) and group.strip("/") not in known:
            raise InputError(f"{place} has no group {group!r}: it has {listed(known)}") from error
        inside = f", group {group!r}," if group else ""
        raise InputError(f"cannot open {place}{inside} as {kind}: {describe(error)}") from error


@contextlib.contextmanager
def _downloaded(place: Place) -> Iterator[str]:
    if place.fs.size(place.url) > _LARGEST_DOWNLOAD:
        raise InputError(
            f"{place} is over 1 GiB, and NetCDF cannot be read in parts from a URL: "
            "copy it to a disk, or convert it to zarr"
        )
    with tempfile.TemporaryDirectory(prefix="buhda-") as folder:
        place.fs.get_file(place.url, path := f"{folder}/copy.nc")
        yield path


def _groups(place: Place, kind: str) -> list[str]:
    try:
        if kind == "netcdf":
            from .netcdf import groups_with_variables

            return groups_with_variables(place.url)
        options = {"decode_cf": False, "consolidated": False, **place.zarr_options}
        found = xr.open_groups(_store(place), engine="zarr", **options)
    except Exception:  # only a hint is lost
        return []
    return [name.strip("/") for name, data in found.items() if data.data_vars and name != "/"]


def open_stores(places: list[Place], kind: str, choice: Choice) -> xr.DataArray:
    """Open the chosen variables of each store, and join them along time."""
    names = [place.name for place in places]
    others = (
        [path.rpartition("/")[2] for path in choice.precedent.paths] if choice.precedent else []
    )
    others = [name for name in others if name not in names]
    several = len(names + others) > 1
    dates = dates_in(names + others, choice.date_format) if several else [None]
    dates = dates[: len(places)] if len(set(dates)) > 1 else [None] * len(places)
    arrays = [
        _open_store(place, kind, choice, several, date)
        for place, date in zip(places, dates, strict=True)
    ]
    if len(places) == 1:
        return arrays[0]
    return joined(arrays, places, times.choose_dim(arrays[0], choice.dim))


def _open_group(place: Place, kind: str, group: str | None) -> xr.Dataset:
    """`decoded` unpacks the data variables, with more care for precision than xarray takes."""
    with open_dataset(place, kind, group, decode_times=False) as data:
        packed = dict.fromkeys(data.data_vars, False)
        monthly = [name for name, v in data.variables.items() if _counts_months(v)]
        # Format 3 has a serializer, and keeps `_FillValue` apart from zarr's own.
        zeros = [
            str(name)
            for name, v in data.variables.items()
            if kind == "zarr"
            and "serializer" not in v.encoding
            and v.encoding.get("_FillValue") == 0
        ]
    defaults = _default_zero_fills(place, group) if zeros else set()
    options: dict[str, Any] = {"decode_times": dict.fromkeys(monthly, False)} if monthly else {}
    if defaults:
        data = open_dataset(place, kind, group, decode_cf=False)
        for name in defaults:
            data.variables[name].attrs.pop("_FillValue", None)
        data = xr.decode_cf(data, mask_and_scale=packed, **options)  # type: ignore[arg-type]
    else:
        data = open_dataset(place, kind, group, mask_and_scale=packed, **options)
    for name in zeros:
        data.variables[name].encoding[_ZERO_FILL] = "default" if name in defaults else "mark"
    data = data.assign_coords(
        {n: _from_months(data.variables[n]) for n in monthly if data[n].ndim <= 1}
    )
    if parent := (group or "").strip("/"):
        above = _open_group(place, kind, parent.rpartition("/")[0] or None)
        inherited = {
            name: coordinate.variable
            for name, coordinate in with_crs(above).coords.items()
            if name not in data.variables and coordinate.sizes.items() <= data.sizes.items()
        }
        data = data.assign_coords(inherited)
    return data


def _counts_months(variable: xr.Variable) -> bool:
    return bool(re.match(r"(month|year)s? since ", str(variable.attrs.get("units")), re.I))


def _from_months(variable: xr.Variable) -> xr.Variable:
    """Calendar months or years since a date. A fraction is one of its own month."""
    unit, _, origin = variable.attrs["units"].split()[:3]
    year, month, day = [*map(int, re.findall(r"\d+", origin)), 1, 1][:3]
    months = np.round(variable.values * (1.0 if unit.lower().startswith("m") else 12.0), 4)
    whole = np.datetime64(f"{year:04}-{month:02}") + np.floor(months).astype("m8[M]")
    start, end = whole.astype("M8[s]"), (whole + np.timedelta64(1, "M")).astype("M8[s]")
    offset = np.minimum(np.timedelta64(day - 1, "D"), end - start - np.timedelta64(1, "D"))
    return xr.Variable(variable.dims, start + offset + (end - start) * (months % 1))


def _marked(variable: xr.DataArray, kind: str, nodata: list[float]) -> xr.DataArray:
    """With every further mark of a gap in the attribute `nodata`."""
    marks = [*nodata, *np.ravel(variable.attrs.get("nodata", ()))]
    if kind == "netcdf" and "_FillValue" not in variable.attrs and variable.dtype.itemsize > 1:
        from .netcdf import default_fill

        marks += default_fill(variable.dtype)
    return variable.assign_attrs(nodata=marks) if marks else variable


def _usual_fills(variable: xr.DataArray, precedent: Precedent | None) -> list[float]:
    """Return the fill values of earlier files, for a variable that declares none."""
    if precedent is None:
        return []
    key = f"{variable.name} {variable.dtype}"
    names = ("_FillValue", "missing_value", "nodata")
    marks = [float(mark) for name in names for mark in np.ravel(variable.attrs.get(name, ()))]
    if marks := [mark for mark in marks if not np.isnan(mark)]:
        precedent.fill_values.setdefault(key, marks)
        return []
    return precedent.fill_values.get(key, [])


def _flags(variable: xr.DataArray) -> xr.DataArray:
    """A quality layer as stored, but unsigned if it says so, with its fill values as `nodata`."""
    names = ("_FillValue", "missing_value", "nodata")
    marks = np.array([mark for name in names for mark in np.ravel(variable.attrs.get(name, ()))])
    if str(variable.attrs.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i":
        marks = marks.astype(np.int64) % 2 ** (8 * variable.dtype.itemsize)
        variable = variable.chunk().astype(f"u{variable.dtype.itemsize}")
    return variable.drop_attrs(deep=False).assign_attrs(nodata=marks)


def _default_zero_fills(place: Place, group: str | None) -> set[str]:
    """The arrays of a store in format 2 whose `fill_value` is 0 only because zarr made it so.

    For zarr that is the value of a chunk never written. xarray keeps `_FillValue` in the same
    field, and so takes every 0 for a gap. It gives no coordinate a 0 there, and zarr gives all.
    """
    node = zarr.open_group(_store(place), path=group, mode="r", **place.zarr_options)
    arrays = dict(node.arrays()) if node.metadata.zarr_format == 2 else {}
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}
    if any(array.fill_value is None for array in numeric.values()):
        return set()
    zeros = {name for name, array in numeric.items() if array.fill_value == 0}
    axes = {name for name, a in numeric.items() if a.attrs.get("_ARRAY_DIMENSIONS") == [name]}
    return zeros if axes <= zeros else set()


def _tell_of_zeros(variable: xr.DataArray, place: Place, nodata: list[float] | None) -> None:
    if nodata is None or 0 in nodata or _ZERO_FILL not in variable.encoding:
        return
    start = f"{variable.name!r} in {place} has fill_value 0, which in zarr format 2 may mark gaps"
    warn(
        f"{start}, but is also zarr's default. Its zeros were kept: if they are gaps, give "
        "--nodata 0"
        if variable.encoding[_ZERO_FILL] == "default"
        else f'{start}. Its zeros became gaps: if they are values, set "fill_value" to null in '
        "its .zarray and in .zmetadata"
    )


def _open_store(place: Place, kind: str, choice: Choice, several: bool, date: Any) -> xr.DataArray:
    names, dim, group = choice[:3]
    if kind == "zarr" and group is None and (bare := _bare_array(place, names)) is not None:
        parent = replace(place, url=place.url.rstrip("/\\")[: -len(place.name) - 1])
        is_member = bare.attrs.pop("has_dimensions") and not isinstance(place, GivenStore)
        if is_member and any((parent / mark).exists() for mark in ZARR_MARKS[:2]):
            return _open_store(parent, kind, choice._replace(names=[place.name]), several, date)
        return (
            _flags(bare) if choice.nodata is None else decoded(_marked(bare, kind, choice.nodata))
        )
    data = _open_group(place, kind, group)
    if not data.data_vars and group is None and (known := _groups(place, kind)):
        if len(known) > 1:
            raise InputError(
                f"{place} has several groups: choose with --group from {listed(known)}"
            )
        return _open_store(place, kind, choice._replace(group=known[0]), several, date)
    if "buhda_format" in data.attrs:
        raise InputError(
            f"{place} is a result, not a panel: open it with open_result or buhda show"
        )
    data = _with_dates_of_numbers(with_crs(data), dim, choice.date_format)
    known = list(map(str, data.data_vars))
    names = split_at_commas(names, known)
    for name in names:
        if name not in known:
            raise UnknownNameError(f"{place} has no variable {name!r}: it has {listed(known)}")
    is_alone = not several or (choice.precedent is not None and date is None)
    if choice.nodata is None and is_alone and _is_timeless(data[names or known], dim):
        return _flags(data[(names or known)[0]])
    if several and (time := dim or "time") in data.variables and time not in data.dims:
        data = data.set_coords(time).expand_dims(time) if data[time].ndim == 0 else data
    elif (
        several
        and (dim or "time") not in data.dims
        and not any(map(times.has_dates, data.coords.values()))
    ):
        data = _dated(data, place, date, dim)
    dim = times.choose_dim(data[names] if names else data, dim)
    check_length(data.sizes[dim], dim, place)
    usable = series_variables(data, dim)
    if not names:
        usable = [name for name in usable if name != choice.quality]
        usable = [name for name in usable if not is_quality_layer(data[name])] or usable
    if choice.exclude:
        names = chosen_names(known, names or list(map(str, usable)), choice.exclude, place)
    for name in names:
        if dim not in data[name].dims:
            raise InputError(f"{name!r} has no dimension {dim!r}: choose from {listed(usable)}")
        if name not in usable:
            raise InputError(f"{name!r} holds text or dates, not numbers ({data[name].dtype})")
    if not names and len(usable) != 1:
        raise InputError(
            f"{place} has several variables: choose with --var (var=) from {listed(usable, 40)}"
            if usable
            else f"{place} has no series: no variable of numbers has the dimension {dim!r}"
        )
    names = names or [str(usable[0])]
    for name in names:
        _tell_of_zeros(data[name], place, choice.nodata)
    if choice.nodata is None:
        return chunked(_flags(data[names[0]]), dim).chunk()
    marks = {name: choice.nodata + _usual_fills(data[name], choice.precedent) for name in names}
    data = data.assign({name: _marked(data[name], kind, marks[name]) for name in names})
    array = pooled(data[names], dim) if len(names) > 1 else decoded(chunked(data[names[0]], dim))
    if array.chunks is None:
        array = array.chunk()
    return array.assign_attrs({"crs": data.attrs["crs"]} if "crs" in data.attrs else {})


def _with_dates_of_numbers(
    data: xr.Dataset, dim: Hashable | None, layout: str | None
) -> xr.Dataset:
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


def _is_timeless(data: xr.Dataset, dim: Hashable | None) -> bool:
    is_dated = any(map(times.has_dates, data.coords.values()))
    return len(data) == 1 and not is_dated and not {dim, "time"} & {*data.dims, *data.coords}


def _dated(data: xr.Dataset, place: Place, date: Any, dim: Hashable | None) -> xr.Dataset:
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


def _bare_array(place: Place, names: list[str]) -> xr.DataArray | None:
    try:
        node = zarr.open(_store(place), mode="r", **place.zarr_options)
    except Exception as error:
        raise InputError(f"cannot open {place} as zarr: {describe(error)}") from error
    if not isinstance(node, zarr.Array):
        return None
    if names:
        raise InputError(f"{place} is a single array, with no variables to choose among")
    attrs = dict(node.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(node.metadata, "dimension_names", None)
    attrs["has_dimensions"] = bool(dims and all(dims))  # type: ignore[arg-type]
    if not attrs["has_dimensions"]:
        dims = ["time", *(f"dim_{i}" for i in range(1, node.ndim))]
    for size, name in zip(node.shape[:1], dims, strict=False):  # type: ignore[arg-type]
        check_length(size, name, place)
    return xr.DataArray(da.from_array(node, node.chunks), None, dims, "values", attrs)  # type: ignore[arg-type]
