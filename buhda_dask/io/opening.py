"""`open_panel`: from files of any supported kind to one DataArray."""

import glob
import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from .._errors import InputError, MissingFileError, describe, listed
from ..inputs.times import choose_dim
from .places import Place
from .stores import ZARR_MARKS, open_stores
from .tables.read import TableFormat, read_tables
from .transforms import TRANSFORMS, transformed

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_KINDS = {
    "zarr": (".zarr",),
    "netcdf": (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"),
    "geotiff": (".tif", ".tiff"),
    "nifti": (".nii", ".nii.gz"),
    "table": (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm"),
}
_KIND_OF = {suffix: kind for kind, suffixes in _KINDS.items() for suffix in suffixes}


def open_panel(
    path: Paths,
    *,
    var: str | Sequence[str] | None = None,
    dim: Hashable | None = None,
    group: str | None = None,
    transform: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_format: str | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open zarr, NetCDF, GeoTIFF, NIfTI, CSV, TSV or xlsx. All but tables are read lazily.

    Parameters
    ----------
    path : path, fsspec URL, glob, or a list of them
        Several files are joined along time.
    var : name or names, optional
        The variables, bands or columns. Several variables lie along a dimension ``variable``.
    dim : str, optional
        The time dimension or column, where that is not plain.
    group : str, optional
        A group of a zarr store or NetCDF file, or a sheet of a workbook.
    transform : "log", "diff" or "log-return", optional
        The last two drop the first step.
    sep, decimal, encoding, date_format : str, optional
        For a table in which they are ambiguous: as ``";"``, ``","``, ``"cp1250"``, ``"%d/%m/%Y"``.
    scratch : path, optional
        Where a large ``.nii.gz`` is decompressed. A worker that cannot see it is slow.
    storage_options : dict, optional
        For fsspec.
    """
    if transform not in (None, *TRANSFORMS):
        raise InputError(f"transform must be one of {listed(TRANSFORMS)}, not {transform!r}")
    places = find_files(path, storage_options)
    kinds = {kind_of(place) for place in places}
    if len(kinds) > 1:
        raise InputError(f"the files are of several kinds ({listed(sorted(kinds))}): give one kind")
    kind, names = kinds.pop(), [var] if isinstance(var, str) else list(dict.fromkeys(var or ()))
    layout = TableFormat(sep, decimal, encoding, date_format)
    if kind != "table" and layout != TableFormat():
        raise InputError(f"sep, decimal, encoding and date_format are for tables, not {places[0]}")
    if (group is not None and kind in ("geotiff", "nifti")) or (names and kind == "nifti"):
        raise InputError(f"{places[0]} has no groups or variables to choose among: drop the option")
    try:
        array = _open(kind, places, names, dim, group, layout, scratch)
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot read {places[0]}: {describe(error)}") from error
    others = f" and {len(places) - 1} more" * (len(places) > 1)
    if transform is not None:
        array = transformed(array, choose_dim(array, dim), transform)
    array.encoding["source"] = f"{places[0]}{others}"
    return array


def _open(
    kind: str,
    places: list[Place],
    names: list[str],
    dim: Hashable | None,
    group: str | None,
    layout: TableFormat,
    scratch: str | os.PathLike[str] | None,
) -> xr.DataArray:
    if kind == "table":
        return read_tables(places, names, dim, group, layout)
    if kind == "geotiff":
        from .geotiff import open_geotiffs

        return open_geotiffs(places, names)
    if kind == "nifti":
        from .nifti import open_niftis

        return open_niftis(places, scratch)
    return open_stores(places, kind, names, dim, group)


def find_files(path: Paths, storage_options: dict[str, Any] | None) -> list[Place]:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(paths, Sequence) or not all(isinstance(p, str | os.PathLike) for p in paths):
        raise InputError(f"expected a path or a list of paths, not a {type(path).__name__}")
    places = [found for one in paths for found in _expanded(Place.of(one, storage_options))]
    if not places:
        raise InputError("no file was given")
    return list({place.url: place for place in places}.values())


def _expanded(place: Place) -> list[Place]:
    try:
        if place.exists():
            if place.is_folder() and not is_zarr(place):
                inside = [place / name for name in place.names() if not name.startswith(".")]
                return _naturally([p for p in inside if p.suffix in _KIND_OF]) or [place]
            return [place]
        found = place.fs.glob(place.url) if glob.has_magic(str(place)) else []
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise InputError(f"cannot reach {place}: {describe(error)}") from error
    if not found:
        what = "matches no file" if glob.has_magic(str(place)) else "does not exist"
        raise MissingFileError(f"{place} {what}")
    urls = found if place.is_local else map(place.fs.unstrip_protocol, found)
    return _naturally([replace(place, url=url) for url in urls])


def _naturally(places: list[Place]) -> list[Place]:
    """run-2 before run-10."""
    return sorted(places, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), p.url))


def is_zarr(place: Place) -> bool:
    return any((place / mark).exists() for mark in ZARR_MARKS)


def kind_of(place: Place) -> str:
    if place.suffix in _KIND_OF:
        return _KIND_OF[place.suffix]
    if place.name.lower().endswith((".csv.gz", ".tsv.gz")):
        return "table"
    if is_zarr(place):
        return "zarr"
    raise InputError(
        f"cannot tell what kind of file {place} is: it must end in {listed(_KIND_OF, 20)}"
    )
