"""Opening a stored result, and refusing one that is incomplete or of a newer format."""

import json
import os
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from .._errors import InputError, MissingFileError, describe, listed
from ..forms import jump
from ..geo.georeference import in_input_order
from ..inputs.panel import with_crs
from ..results.schema import FORMAT, MEANINGS, STATE_FORMAT, TEXT, form_flags, with_date_encoding
from ..results.view import UNCUT_SIZES, View, uncut_attributes
from .completeness import arrays_with_missing_chunks, has_manifest, is_consistent
from .finding import is_zarr
from .places import Place
from .stores import open_dataset

INCOMPLETE = "buhda_incomplete"  # stands in for `buhda_format` until the last chunk is written

_LOADED_VALUES = 2**16  # of a watch's variables that are no maps
_PARTIAL = (
    ".csv",
    ".json",
    ".parquet",
    ".tsv",
    ".tif",
    ".tiff",
    ".nii",
    ".nii.gz",
    ".gpkg",
    ".geojson",
)
_REQUIRED = ("position", "time_before", "time_after", "jump", "scale", "status")
_SHARED = ("l2", "linf", "kind", "segment_start", "changed", "segment_mean")
_EACH = ("strength", "changes_found")
_OF_A_FIT = ("slope_after", "initial_level", "initial_slope")  # which a selection may lack


def open_result(
    path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open a complete result or watch from zarr or NetCDF. Its per-series variables are lazy.

    Parameters
    ----------
    path : path or fsspec URL
    storage_options : dict, optional
        For fsspec.

    Examples
    --------
    >>> import buhda_dask
    >>> buhda_dask.simulate(changes=[50]).buhda.detect().to_netcdf("changes.nc")
    >>> open_result("changes.nc").position.values
    array([50])
    """
    place = Place.of(path, storage_options)
    if not place.exists():
        raise MissingFileError(f"{place} does not exist: buhda status tells of a job aimed at it")
    if place.suffix in _PARTIAL:
        raise InputError(f"{place} holds at most a table or maps: only .zarr and .nc hold a result")
    kind = "zarr" if place.is_folder() else "netcdf"
    if kind == "zarr" and not is_zarr(place):
        raise InputError(f"{place} is not a complete result in zarr or NetCDF")
    stored = open_stored(place, kind, chunks={})
    result = with_crs(stored)  # one that was given to the result afterwards is no coordinate yet
    result.set_close(stored.close)
    if "buhda_state_format" in result.attrs:
        return _as_watch(result, place, kind)
    try:
        _check_format(result, place, root_attributes(place) if kind == "zarr" else result.attrs)
        _check_whole(result, place, kind)
    except BaseException:
        result.close()
        raise
    for name, variable in result.variables.items():
        if (name in result.data_vars or variable.ndim > 1) and not _is_map(result, name):
            variable.load()
        if variable.dtype.kind in "UT" and name not in result.indexes:
            variable.data = variable.values.astype(TEXT)
        if variable.dtype == object and name in result.data_vars and _is_map(result, name):
            variable.data = da.from_array(variable.values.astype(TEXT), result["position"].chunks)
        variable.encoding = {}  # one file's compression does not suit another
    _add_durations(result)
    view = View(result)
    if UNCUT_SIZES not in result.attrs and not view.is_cut(view.dim):
        result.attrs |= uncut_attributes(result)
    return with_date_encoding(result, result)


def _as_watch(watch: xr.Dataset, place: Place, kind: str) -> xr.Dataset:
    if (version := watch.attrs["buhda_state_format"]) > STATE_FORMAT:
        raise InputError(
            f"{place} is a state of format {version}, newer than this version reads "
            f"({STATE_FORMAT}): upgrade buhda-dask"
        )
    if kind == "zarr" and has_manifest(place) and (lacking := arrays_with_missing_chunks(place)):
        raise InputError(
            f"{place} is incomplete, as some of its chunks are missing (of "
            f"{listed(sorted(lacking))}): restore it, or start the watch again"
        )
    for name, variable in watch.variables.items():
        variable.encoding = {}
        is_large = variable.size > _LOADED_VALUES or set(variable.dims) & set(watch["alert"].dims)
        if str(name).startswith(("sample_", "state_place_")) or not is_large:
            variable.load()
    return with_date_encoding(watch, watch)


def _add_durations(result: xr.Dataset) -> None:
    """In a result from before ramps, every change takes one step."""
    if "duration" in result:
        return
    position = result["position"].variable
    added = {"duration": position.clip(max=1), "time_end": result["time_after"].variable.copy()}
    if "each" in result.attrs:
        added["recovery_time"] = result["jump"].variable * 0 + np.inf
        added["form"] = (position >= 0).astype(np.uint8) * np.uint8(jump.FORM.code)
    else:
        added["segment_onset"] = xr.ones_like(result["segment_start"].variable)
    for name, variable in added.items():
        flags = form_flags() if name == "form" else {}
        variable.attrs = position.attrs | {"long_name": MEANINGS[name]} | flags
        result[name] = variable


def open_stored(place: Place, kind: str, **options: Any) -> xr.Dataset:
    """With dates in xarray's nanoseconds if those reach them, from 1678 to 2262."""
    coder = xr.coders.CFDatetimeCoder(time_unit="us")
    result = open_dataset(place, kind, decode_times=coder, **options)
    labels = result.variables.get(result.attrs.get("time_coordinate", ""))
    if labels is not None and labels.dtype.kind == "M":
        years = labels.values.astype("M8[Y]").astype(int) + 1970
        if not ((years >= 1678) & (years < 2262)).all():
            return in_input_order(result)
    result.close()
    return in_input_order(open_dataset(place, kind, **options))


def _is_map(result: xr.Dataset, name: Hashable) -> bool:
    return bool(set(result[name].dims) & set(result["status"].dims))


def root_attributes(place: Place) -> dict[str, Any]:
    """Of a zarr store; none for anything else. A store that cannot be read raises its error."""
    for name, key in (("zarr.json", "attributes"), (".zattrs", None)):
        try:
            document = json.loads((place / name).read())
            return dict(document[key] if key else document)
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            continue
    return {}


def _check_format(result: xr.Dataset, place: Place, attrs: dict[Any, Any]) -> None:
    if INCOMPLETE in attrs:
        raise InputError(f"{place} is incomplete, as its writing did not finish: run the job again")
    version = attrs.get("buhda_format")
    if not isinstance(version, int | np.integer):
        raise InputError(f"{place} is not a complete result: it has no attribute buhda_format")
    if version > FORMAT:
        raise InputError(
            f"{place} has format {version}, newer than this version reads ({FORMAT}): "
            "upgrade buhda-dask"
        )
    of_each = _EACH if "selected" in attrs else _EACH + _OF_A_FIT
    for name in _REQUIRED + (of_each if "each" in attrs else _SHARED):
        if name not in result:
            raise InputError(f"{place} is incomplete, as it lacks {name!r}: write it again")


def _check_whole(result: xr.Dataset, place: Place, kind: str) -> None:
    """`to_zarr` leaves out the chunks that hold only fill, so in its stores the values decide."""
    try:
        if kind == "zarr":
            lacking = arrays_with_missing_chunks(place)
            whole = not lacking or (not has_manifest(place) and is_consistent(result))
        else:
            lacking = set()
            whole = is_consistent(result)
    except Exception as error:
        raise InputError(f"{place} is damaged: {describe(error)}") from error
    if not whole:
        where = f" (of {listed(sorted(lacking))})" * bool(lacking)
        raise InputError(
            f"{place} is incomplete, as some of its chunks are missing{where}: write it again"
        )
