"""Zarr stores and NetCDF files."""

import contextlib
import tempfile
import warnings
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, describe, listed
from ..inputs import times
from ..inputs.decoding import chunked, decoded
from ..inputs.panel import pooled, series_variables, with_crs
from .places import Place

ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")

_LARGEST_DOWNLOAD = 2**30


def open_dataset(place: Place, kind: str, group: str | None = None, **options: Any) -> xr.Dataset:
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
            return xr.open_dataset(place.url, group=group, **options)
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
        found = xr.open_groups(place.url, engine="zarr", **options)
    except Exception:  # only a hint is lost
        return []
    return [name.strip("/") for name, data in found.items() if data.data_vars and name != "/"]


def open_stores(
    places: list[Place], kind: str, names: list[str], dim: Hashable | None, group: str | None
) -> xr.DataArray:
    arrays = [_open_store(place, kind, names, dim, group, len(places) > 1) for place in places]
    if len(arrays) == 1:
        return arrays[0]
    return joined(arrays, places, times.choose_dim(arrays[0], dim))


def _open_store(
    place: Place,
    kind: str,
    names: list[str],
    dim: Hashable | None,
    group: str | None,
    several: bool,
) -> xr.DataArray:
    if kind == "zarr" and group is None and (bare := _bare_array(place, names)) is not None:
        return bare
    data = open_dataset(place, kind, group, mask_and_scale=_only_coordinates(place, kind, group))
    if not data.data_vars and group is None and (known := _groups(place, kind)):
        if len(known) > 1:
            raise InputError(
                f"{place} has several groups: choose with --group from {listed(known)}"
            )
        return _open_store(place, kind, names, dim, known[0], several)
    if "buhda_format" in data.attrs:
        raise InputError(
            f"{place} is a result, not a panel: open it with open_result or buhda show"
        )
    data = with_crs(data)
    for name in names:
        if name not in data.data_vars:
            raise InputError(f"{place} has no variable {name!r}: it has {listed(data.data_vars)}")
    if several and (time := dim or "time") in data.variables and time not in data.dims:
        data = data.set_coords(time).expand_dims(time) if data[time].ndim == 0 else data
    dim = times.choose_dim(data[names] if names else data, dim)
    usable = series_variables(data, dim)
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
    array = pooled(data[names], dim) if len(names) > 1 else decoded(chunked(data[names[0]], dim))
    if array.chunks is None:
        array = array.chunk()
    return array.assign_attrs({"crs": data.attrs["crs"]} if "crs" in data.attrs else {})


def _only_coordinates(place: Place, kind: str, group: str | None) -> dict[Hashable, bool]:
    """`decoded` unpacks the data variables, with more care for precision than xarray takes."""
    with open_dataset(place, kind, group, decode_times=False) as data:
        return dict.fromkeys(data.data_vars, False)


def _bare_array(place: Place, names: list[str]) -> xr.DataArray | None:
    import dask.array as da
    import zarr

    try:
        node = zarr.open(place.url, mode="r", **place.zarr_options)
    except Exception as error:
        raise InputError(f"cannot open {place} as zarr: {describe(error)}") from error
    if not isinstance(node, zarr.Array):
        return None
    if names:
        raise InputError(f"{place} is a single array, with no variables to choose among")
    attrs = dict(node.attrs)
    dims = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(node.metadata, "dimension_names", None)
    if not dims or not all(dims):  # type: ignore[arg-type]
        dims = ["time", *(f"dim_{i}" for i in range(1, node.ndim))]
    return decoded(xr.DataArray(da.from_array(node, node.chunks), None, dims, "values", attrs))  # type: ignore[arg-type]


def joined(arrays: Sequence[xr.DataArray], places: Sequence[Place], dim: Hashable) -> xr.DataArray:
    """Along `dim`, in the order of their first labels. Anything else about them must agree."""
    first = arrays[0]
    for array, place in zip(arrays[1:], places[1:], strict=True):
        if reason := _mismatch(first, array, dim):
            raise InputError(f"{place} does not match {places[0]}: {reason}")
    if all(dim in array.coords and array.sizes[dim] for array in arrays):
        counted = (
            all(
                np.array_equal(a[dim], first[dim].values[0] + np.arange(a.sizes[dim]))
                for a in arrays
            )
            if first[dim].dtype.kind in "iu"
            else False
        )
        if counted:  # each file counts its steps afresh
            arrays = [array.drop_vars([dim]) for array in arrays]
        else:
            arrays = sorted(arrays, key=lambda array: array[dim].values[0])
    return xr.concat(arrays, dim, coords="minimal", compat="override", join="override")


def _mismatch(first: xr.DataArray, other: xr.DataArray, dim: Hashable) -> str | None:
    sizes = [{d: n for d, n in a.sizes.items() if d != dim} for a in (first, other)]
    if first.name != other.name:
        return f"it holds {other.name!r} and not {first.name!r}"
    if sizes[0] != sizes[1] or dim not in other.dims:
        return f"it is on another grid, {sizes[1]} against {sizes[0]}"
    for name in sizes[0]:
        a, b = first[name].values, other[name].values
        step = np.abs(np.diff(a)).min(initial=np.inf) if a.dtype.kind == "f" else np.inf
        if not (np.abs(a - b).max() <= step / 100 if step < np.inf else np.array_equal(a, b)):
            return f"it is on another grid, with other values of {name!r}"
    if (dim in first.coords) != (dim in other.coords) or times.has_dates(
        first[dim]
    ) != times.has_dates(other[dim]):
        return f"its {dim!r} is of another kind"
    return None
