"""Zarr stores and NetCDF files."""

import contextlib
import tempfile
import warnings
import zipfile
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import xarray as xr
import zarr

from .._errors import InputError, UnknownNameError, describe, listed
from ..inputs import times
from ..inputs.decoding import chunked, decoded
from ..inputs.panel import check_length, is_quality_layer, pooled, series_variables, with_crs
from .joining import joined
from .names import chosen_names, dates_in, split_at_commas
from .places import Place
from .precedent import Precedent
from .store_fills import (
    ZERO_FILL,
    as_flags,
    default_zero_fills,
    tell_of_zeros,
    usual_fills,
    with_gap_marks,
)
from .store_times import as_one_date, counts_months, from_months, is_timeless, with_dates_of_numbers

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

_LARGEST_DOWNLOAD = 2**30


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
        monthly = [name for name, v in data.variables.items() if counts_months(v)]
        # Format 3 has a serializer, and keeps `_FillValue` apart from zarr's own.
        zeros = [
            str(name)
            for name, v in data.variables.items()
            if kind == "zarr"
            and "serializer" not in v.encoding
            and v.encoding.get("_FillValue") == 0
        ]
    defaults = set()
    if zeros:
        node = zarr.open_group(_store(place), path=group, mode="r", **place.zarr_options)
        defaults = default_zero_fills(node)
    options: dict[str, Any] = {"decode_times": dict.fromkeys(monthly, False)} if monthly else {}
    if defaults:
        data = open_dataset(place, kind, group, decode_cf=False)
        for name in defaults:
            data.variables[name].attrs.pop("_FillValue", None)
        data = xr.decode_cf(data, mask_and_scale=packed, **options)  # type: ignore[arg-type]
    else:
        data = open_dataset(place, kind, group, mask_and_scale=packed, **options)
    for name in zeros:
        data.variables[name].encoding[ZERO_FILL] = "default" if name in defaults else "mark"
    data = data.assign_coords(
        {n: from_months(data.variables[n]) for n in monthly if data[n].ndim <= 1}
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


def _open_store(place: Place, kind: str, choice: Choice, several: bool, date: Any) -> xr.DataArray:
    names, dim, group = choice[:3]
    if kind == "zarr" and group is None and (bare := _bare_array(place, names)) is not None:
        parent = replace(place, url=place.url.rstrip("/\\")[: -len(place.name) - 1])
        is_member = bare.attrs.pop("has_dimensions") and not isinstance(place, GivenStore)
        if is_member and any((parent / mark).exists() for mark in ZARR_MARKS[:2]):
            return _open_store(parent, kind, choice._replace(names=[place.name]), several, date)
        return (
            as_flags(bare)
            if choice.nodata is None
            else decoded(with_gap_marks(bare, kind, choice.nodata))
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
    data = with_dates_of_numbers(with_crs(data), dim, choice.date_format)
    known = list(map(str, data.data_vars))
    names = split_at_commas(names, known)
    for name in names:
        if name not in known:
            raise UnknownNameError(f"{place} has no variable {name!r}: it has {listed(known)}")
    is_alone = not several or (choice.precedent is not None and date is None)
    if choice.nodata is None and is_alone and is_timeless(data[names or known], dim):
        return as_flags(data[(names or known)[0]])
    if several and (time := dim or "time") in data.variables and time not in data.dims:
        data = data.set_coords(time).expand_dims(time) if data[time].ndim == 0 else data
    elif (
        several
        and (dim or "time") not in data.dims
        and not any(map(times.has_dates, data.coords.values()))
    ):
        data = as_one_date(data, place, date, dim)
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
        tell_of_zeros(data[name], place, choice.nodata)
    if choice.nodata is None:
        return chunked(as_flags(data[names[0]]), dim).chunk()
    marks = {name: choice.nodata + usual_fills(data[name], choice.precedent) for name in names}
    data = data.assign({name: with_gap_marks(data[name], kind, marks[name]) for name in names})
    array = pooled(data[names], dim) if len(names) > 1 else decoded(chunked(data[names[0]], dim))
    if array.chunks is None:
        array = array.chunk()
    return array.assign_attrs({"crs": data.attrs["crs"]} if "crs" in data.attrs else {})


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
