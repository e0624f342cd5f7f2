"""From paths, globs and folders to files, and the kind of each."""

import contextlib
import glob
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._errors import InputError, MissingFileError, describe, listed
from .places import Place
from .products.files import is_packed_scene, is_product_file
from .stores import ZARR_MARKS, GivenStore

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_KINDS = {
    "zarr": (".zarr", ".zip"),
    "netcdf": (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"),
    "geotiff": (".tif", ".tiff", ".jp2", ".vrt", ".hdf"),
    "nifti": (".nii", ".nii.gz"),
    "gifti": (".gii",),
    "table": (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq", ".1d"),
}
RASTER_SUFFIXES = (*_KINDS["geotiff"], ".img")
_KIND_OF = {suffix: kind for kind, suffixes in _KINDS.items() for suffix in suffixes}


def is_path(qa: Any) -> bool:
    """Whether `qa` names files, and not a layer inside the data's."""
    if not isinstance(qa, str):
        return isinstance(qa, os.PathLike)
    return bool(re.search(r"[*?\\/]|\.[A-Za-z]\w+$", qa))


def find_files(path: Paths, storage_options: dict[str, Any] | None) -> list[Place]:
    """Expand paths, URLs and globs into a list of files in which none is repeated."""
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
            return _inside(place)
        found = _matches(place) if glob.has_magic(str(place)) else []
    except InputError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise InputError(f"cannot reach {place}: {describe(error)}") from error
    if not found:
        what = "matches no file" if glob.has_magic(str(place)) else "does not exist"
        raise MissingFileError(f"{place} {what}")
    unknown = [one for one in found if one.suffix not in _KIND_OF and one.is_folder()]
    scenes = {one.url: _products_below(one) for one in unknown}
    return _naturally([file for one in found for file in scenes.get(one.url) or [one]])


def _matches(pattern: Place) -> list[Place]:
    """`*.tif` also finds Landsat's `.TIF`."""

    def matching(url: str) -> list[Place]:
        found = pattern.fs.glob(url, **pattern.strict_listing)
        urls = found if pattern.is_local else map(pattern.fs.unstrip_protocol, found)
        return [replace(pattern, url=url) for url in urls]

    stem, ending = os.path.splitext(pattern.url)
    exact = matching(pattern.url)
    if ending.lower() not in _KINDS["geotiff"]:
        return exact
    others = matching(stem + (ending.upper() if ending.islower() else ending.lower()))
    return exact + [place for place in others if not exact or is_product_file(place)]


def _inside(place: Place) -> list[Place]:
    if not place.is_folder() or is_zarr(place):
        return [place]
    inside = [place / name for name in place.names() if not name.startswith(".")]
    data = _data_among(inside)
    if not data or any(map(is_product_file, data)):  # a delivery also has notes, and more folders
        rasters = [one for one in data if _KIND_OF[one.suffix] == "geotiff"]
        data = [*rasters, *_products_below(place)]
    return _naturally(data or list(filter(is_packed_scene, inside))) or [place]


def _products_below(folder: Place) -> list[Place]:
    files = [] if is_zarr(folder) else (folder / name for name in folder.files())
    return [file for file in files if is_product_file(file)]


def _data_among(inside: list[Place]) -> list[Place]:
    """A folder's files of known kinds, without the archives and indexes that lie beside them."""
    known = [place for place in inside if place.suffix in _KIND_OF]
    return [place for place in known if place.suffix not in (".zip", ".vrt")] or known


def _naturally(places: list[Place]) -> list[Place]:
    """run-2 before run-10."""
    return sorted(places, key=lambda p: re.sub(r"\d+", lambda m: m[0].zfill(20), p.url))


def is_zarr(place: Place) -> bool:
    return any((place / mark).exists() for mark in ZARR_MARKS)


def kind_of(place: Place) -> str:
    """Return a file's format, by its ending or else by opening it."""
    if isinstance(place, GivenStore):
        return "zarr"
    if is_packed_scene(place):
        raise InputError(f"{place} is a packed scene: unpack each, and give the folder they are in")
    if place.suffix in _KIND_OF:
        return _KIND_OF[place.suffix]
    if place.name.lower().endswith((".csv.gz", ".tsv.gz")):
        return "table"
    if is_zarr(place):
        return "zarr"
    with contextlib.suppress(ImportError, InputError):
        from .rasters import is_raster

        if is_raster(place):
            return "geotiff"
    raise InputError(
        f"cannot tell what kind of file {place} is: it must end in {listed(_KIND_OF, 30)}, or be a "
        "raster that GDAL reads. Save any other as CSV, NetCDF or zarr, or open it in Python and "
        "pass it to buhda_dask.detect"
    )
