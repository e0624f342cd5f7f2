"""`open_panel`: from files of any supported kind to one DataArray."""

import contextlib
import glob
import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from .._errors import InputError, MissingFileError, describe, listed
from ..inputs.decoding import is_among, with_gaps
from ..inputs.times import choose_dim
from .joining import FILE_NUMBER
from .layers import check_quality_rule, difference_over_sum, matched, numbers_of, screened
from .places import Place
from .stores import ZARR_MARKS, Choice, GivenStore, open_stores
from .tables.read import TableFormat, read_tables
from .transforms import TRANSFORMS, transformed

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_KINDS = {
    "zarr": (".zarr", ".zip"),
    "netcdf": (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"),
    "geotiff": (".tif", ".tiff", ".jp2", ".vrt", ".hdf"),
    "nifti": (".nii", ".nii.gz"),
    "table": (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm", ".parquet", ".pq"),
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
    nodata: float | Sequence[float] | None = None,
    qa: str | os.PathLike[str] | None = None,
    qa_keep: int | Sequence[int] | None = None,
    qa_drop_bits: int | Sequence[int] | None = None,
    normalized_difference: Sequence[str] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open zarr, NetCDF, rasters, NIfTI, CIFTI or tables. All but the last two are read lazily.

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
        ``date_format`` also finds the date in the name of a file or a band.
    nodata : number or numbers, optional
        Further values that are gaps.
    qa : name or glob, optional
        A quality layer: a variable, a band, a word in the files' names, or files matched by date.
    qa_keep, qa_drop_bits : int or ints, optional
        Its values to keep, or its bits (from 0) that reject a value. What it rejects is a gap.
    normalized_difference : (a, b), optional
        In place of ``var``: (a − b) / (a + b) of these variables, bands or files.
    scratch : path, optional
        Where a large ``.nii.gz`` is decompressed. A worker that cannot see it is slow.
    storage_options : dict, optional
        For fsspec.

    Returns
    -------
    xarray.DataArray
        With NaN for gaps, for `detect` or `detect_each`.

    Examples
    --------
    >>> import pandas as pd
    >>> pd.DataFrame({"year": range(2000, 2010), "rain": 1.5}).to_csv("rain.csv", index=False)
    >>> dict(open_panel("rain.csv").sizes)
    {'time': 10, 'series': 1}
    """
    if transform not in (None, *TRANSFORMS):
        raise InputError(f"transform must be one of {listed(TRANSFORMS)}, not {transform!r}")
    marks, keep = numbers_of("nodata", nodata), numbers_of("qa_keep", qa_keep)
    bits = numbers_of("qa_drop_bits", qa_drop_bits)
    check_quality_rule(qa, keep, bits)
    names = [var] if isinstance(var, str) else list(dict.fromkeys(var or ()))
    pair = [] if isinstance(normalized_difference, str) else list(normalized_difference or ())
    if normalized_difference and (names or len(set(pair)) != 2):
        raise InputError(
            'normalized_difference takes two names, as ("B08", "B04"), in place of var'
        )
    is_store = isinstance(path, Store)
    places: list[Place] = (
        [GivenStore(str(path), store=path)] if is_store else find_files(path, storage_options)
    )
    quality_files = _quality_files(qa, storage_options)
    places = [
        place for place in places if place.url not in {q.url for q in quality_files}
    ] or places
    layout = TableFormat(sep, decimal, encoding, date_format)
    files = _Files(places, dim, group, layout, scratch)
    inside = None if quality_files or qa is None else os.fspath(qa)

    array = files.open(pair[:1] or names, marks, inside)
    if pair:
        other = files.open(pair[1:], marks, inside)
        array, other = (
            a.isel(series=0, drop=True) if files.kind == "table" else a for a in (array, other)
        )
        array = difference_over_sum(array, matched(other, array, choose_dim(array, dim), pair[1]))
    if qa is not None:
        source = _Files(quality_files, dim, None, layout, scratch) if quality_files else files
        quality = source.open([inside] if inside else [], None, None)
        quality = quality.isel(series=0, drop=True) if source.kind == "table" else quality
        array = screened(array, matched(quality, array, choose_dim(array, dim), qa), keep, bits)
    others = f" and {len(places) - 1} more" * (len(places) > 1)
    if transform is not None:
        array = transformed(array, choose_dim(array, dim), transform)
    if FILE_NUMBER in array.coords:  # only `--runs` needs it
        numbers, array = array[FILE_NUMBER].values, array.drop_vars(FILE_NUMBER)
        array.encoding[FILE_NUMBER] = numbers
    array.encoding["source"] = f"{places[0]}{others}"
    return array


def is_path(qa: Any) -> bool:
    """Whether `qa` names files, and not a layer inside the data's."""
    return isinstance(qa, os.PathLike) or bool(qa and re.search(r"[*?\\/]|\.[A-Za-z]\w+$", qa))


def _quality_files(qa: Any, storage_options: dict[str, Any] | None) -> list[Place]:
    return find_files(qa, storage_options) if is_path(qa) else []


class _Files:
    """Of one kind, from which layers are opened."""

    def __init__(
        self,
        places: list[Place],
        dim: Hashable | None,
        group: str | None,
        layout: TableFormat,
        scratch: str | os.PathLike[str] | None,
    ) -> None:
        kinds = {kind_of(place) for place in places}
        if len(kinds) > 1:
            raise InputError(
                f"the files are of several kinds ({listed(sorted(kinds))}): give one kind"
            )
        self.kind, self._places, self._dim, self._group = kinds.pop(), places, dim, group
        self._layout, self._scratch, self._rasters = layout, scratch, None
        if self.kind != "table" and any(layout[:3]):
            raise InputError(f"sep, decimal and encoding are for tables, not {places[0]}")
        if self.kind == "geotiff":
            from .rasters import Rasters

            self._rasters = Rasters(places, layout.date_format)

    def open(
        self, names: list[str], nodata: list[float] | None, quality: str | None
    ) -> xr.DataArray:
        """`nodata` None keeps the values as they are stored. `quality` is no series."""
        first, kind = self._places[0], self.kind
        if (self._group is not None and kind in ("geotiff", "nifti")) or (
            names and kind == "nifti"
        ):
            raise InputError(f"{first} has no groups or variables to choose among: drop the option")
        try:
            array = self._open(names, nodata, quality)
        except OSError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(f"cannot read {first}: {describe(error)}") from error
        if nodata and kind in ("table", "nifti"):
            array = with_gaps(array, is_among(array.variable, np.array(nodata)))
        return array

    def _open(
        self, names: list[str], nodata: list[float] | None, quality: str | None
    ) -> xr.DataArray:
        if self.kind == "table":
            array = read_tables(self._places, names, self._dim, self._group, self._layout)
            return array.drop_sel(series=[quality], errors="ignore") if quality else array
        if self.kind == "nifti":
            from .nifti import open_niftis

            return open_niftis(self._places, self._scratch)
        if self._rasters is None:
            choice = Choice(names, self._dim, self._group, nodata, self._layout.date_format)
            return open_stores(self._places, self.kind, choice)
        if not names:
            return self._rasters.open(None, nodata, quality)
        first, *rest = (self._rasters.open(name, nodata, quality) for name in names)
        if not rest:
            return first
        layers = [
            first,
            *(matched(a, first, "time", n) for a, n in zip(rest, names[1:], strict=True)),
        ]
        pooled = xr.concat(layers, "variable", coords="minimal", compat="override", join="override")
        return pooled.assign_coords(variable=names).transpose("time", "variable", ...)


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
                return _naturally(_data_among(inside)) or [place]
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
    if isinstance(place, GivenStore):
        return "zarr"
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
        "raster that GDAL reads. Open any other in Python, and pass it to buhda_dask.detect"
    )
