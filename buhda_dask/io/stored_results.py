"""Opening a stored result, and refusing one that is incomplete or of a newer format."""

import json
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
import zarr

from .._errors import InputError, MissingFileError, describe
from ..kernels.cleaning import Status
from ..results.assemble import FORMAT, TEXT
from .opening import is_zarr
from .places import Place
from .stores import open_dataset

INCOMPLETE = "buhda_incomplete"  # stands in for `buhda_format` until the last chunk is written

_REQUIRED = ("position", "time_before", "time_after", "jump", "scale", "status")
_SHARED = ("l2", "linf", "kind", "segment_start", "changed", "segment_mean")
_EACH = ("strength", "slope_after", "initial_level", "initial_slope", "changes_found")


def open_result(
    path: str | os.PathLike[str], *, storage_options: dict[str, Any] | None = None
) -> xr.Dataset:
    """Open a complete result from zarr or NetCDF. Its per-series variables are lazy.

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
    if place.suffix in (".csv", ".json", ".tif", ".tiff", ".nii", ".nii.gz"):
        raise InputError(f"{place} holds at most a table or maps: only .zarr and .nc hold a result")
    kind = "zarr" if place.is_folder() else "netcdf"
    if kind == "zarr" and not is_zarr(place):
        raise InputError(f"{place} is not a complete result in zarr or NetCDF")
    result = open_dataset(place, kind, chunks={})
    try:
        _check_format(result, place, root_attributes(place) if kind == "zarr" else result.attrs)
        _check_whole(result, place, kind)
    except BaseException:
        result.close()
        raise
    for name, variable in result.variables.items():
        if name in result.data_vars and not _is_map(result, name):
            variable.load()
        if variable.dtype.kind in "UT" and name not in result.indexes:
            variable.data = variable.values.astype(TEXT)
        variable.encoding = {}  # one file's compression does not suit another
    return result


def _is_map(result: xr.Dataset, name: Hashable) -> bool:
    return bool(set(result[name].dims) & set(result["status"].dims))


def root_attributes(place: Place) -> dict[str, Any]:
    """Of a zarr store; none for anything else."""
    for name, key in (("zarr.json", "attributes"), (".zattrs", None)):
        try:
            document = json.loads((place / name).read())
            return dict(document[key] if key else document)
        except (OSError, ValueError, KeyError, TypeError):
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
    for name in _REQUIRED + (_EACH if "each" in attrs else _SHARED):
        if name not in result:
            raise InputError(f"{place} is incomplete, as it lacks {name!r}: write it again")


def _check_whole(result: xr.Dataset, place: Place, kind: str) -> None:
    """A store that `to_zarr` began has its attributes first, and reads missing chunks as fill.

    zarr also leaves out chunks that are all fill, so where any is missing the values must decide.
    The fill is NaN, or 0 in what an older xarray wrote.
    """
    try:
        if kind == "zarr" and _has_every_chunk(place):
            return
        used = result["status"] == Status.USED
        sound = (used == (result["scale"] > 0)) & (result["status"] <= max(Status))
        if "each" in result.attrs:
            found = result["position"] > 0
            sound = sound & (found.sum("ordinal") == result["changes_found"])
            for name in ("jump", "strength", "slope_after"):
                sound = sound & (found == result[name].notnull()).all("ordinal")
            sound = sound & ((result["position"] != 0) & (result["jump"] != 0)).all("ordinal")
        elif kind == "zarr":
            means, jump = result["segment_mean"], result["jump"]
            steps = means.variable[1:] - means.variable[:-1]
            if "segment_slope" in result:
                slopes = result["segment_slope"].variable
                steps = steps + slopes[1:] + slopes[:-1]
            else:
                rounding = 1e-5 * (abs(means.variable[1:]) + abs(means.variable[:-1]))
                differs = abs(steps.data - jump.data) > rounding.data
                sound = sound & ~jump.copy(data=differs).any([jump.dims[0]])
            known = xr.Variable(jump.dims, steps.notnull().data)
            sound = sound & (known == jump.notnull()).all([jump.dims[0]])
            sound = sound & (~used | means.notnull().any("segment"))
        whole = bool(sound.all())
        if "each" not in result.attrs:
            whole = whole and bool((result["position"] > 0).all())
            whole = whole and bool((result["segment_start"].values[..., 1:] > 0).all())
    except Exception as error:
        raise InputError(f"{place} is damaged: {describe(error)}") from error
    if not whole:
        raise InputError(
            f"{place} is incomplete, as some of its chunks are missing: write it again"
        )


def _has_every_chunk(place: Place) -> bool:
    group = zarr.open_group(place.url, mode="r", **place.zarr_options)
    arrays: Any = [array for _, array in group.arrays()]
    return all(not a.size or a.nchunks_initialized == a.nchunks for a in arrays)
