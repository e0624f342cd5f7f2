"""The files that go with a panel: a mask, labels, and confounds."""

import fnmatch

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..inputs.panel import with_crs
from .opening import find_files, kind_of
from .places import Place, StorageOptions
from .stores import open_dataset
from .tables.cells import read_cells
from .tables.layout import column_kinds
from .tables.numbers import parse_numbers


def _one_file(path: str, storage_options: StorageOptions) -> Place:
    places = find_files(path, storage_options)
    if len(places) > 1:
        raise InputError(
            f"{path} matches {len(places)} files: give one, or use --qa for a mask a date"
        )
    return places[0]


def _per_series(place: Place, panel: xr.DataArray) -> xr.DataArray | pd.Series:
    kind = kind_of(place)
    if kind == "nifti":
        from .nifti import open_volume

        return open_volume(place, panel)
    if kind == "geotiff":
        from .rasters import bands_of, stacked

        if len(bands := bands_of(place) or []) != 1:
            raise InputError(
                f"{place} has {len(bands)} bands: a mask or labels need one. For a mask that "
                "varies in time, use --qa"
            )
        raster = stacked(bands, [])
        if raster.rio.crs and panel.rio.crs and raster.rio.crs != panel.rio.crs:
            raise InputError(
                f"{place} is on another grid than the data, in another CRS: reproject it"
            )
        return raster[0]
    if kind == "table":
        return _by_name(place, panel)
    data = with_crs(open_dataset(place, kind, chunks={}))
    if len(data.data_vars) != 1:
        raise InputError(f"{place} must hold one variable, not {listed(data.data_vars) or 'none'}")
    return next(iter(data.data_vars.values()))


def _by_name(place: Place, panel: xr.DataArray) -> pd.Series:
    cells = read_cells(place, None, None, None).text
    if cells.shape[1] != 2 or panel.ndim != 2:
        raise InputError(f"{place} must have two columns, a series' name and its value")
    names = panel[panel.dims[1]].values
    given = dict(cells.tolist())
    if missing := [name for name in names if str(name) not in given]:
        raise InputError(f"{place} has no row for {listed(missing)}: give every series one")
    values = pd.Series([given[str(name)] or None for name in names], names)
    truths = {"true": "1", "false": "0", "yes": "1", "no": "0"}
    numbers = pd.to_numeric(values.str.lower().replace(truths), errors="coerce")
    return numbers if numbers.count() == values.count() else values


def read_mask(path: str, panel: xr.DataArray, options: StorageOptions) -> xr.DataArray | pd.Series:
    place = _one_file(path, options)
    values = _per_series(place, panel)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place} is no mask: it must hold 0 for the series to leave out")
    return values.notnull() & (values != 0)


def read_labels(
    path: str, panel: xr.DataArray, options: StorageOptions
) -> xr.DataArray | pd.Series:
    place = _one_file(path, options)
    labels = _per_series(place, panel)
    # An atlas has no other way to mark its background.
    return labels.where(labels != 0) if kind_of(place) == "nifti" else labels


def read_confounds(
    paths: list[str], names: tuple[str, ...], options: StorageOptions
) -> list[np.ndarray]:
    """Of each file, every column or those that match `names`. `n/a` is missing."""
    places = [place for path in paths for place in find_files(path, options)]
    tables, headers = zip(*(_confounds(place, names) for place in places), strict=True)
    known = list(dict.fromkeys(title for header in headers for title in header))
    if missing := [name for name in names if not any(_matches(title, name) for title in known)]:
        raise InputError(f"{places[0]} has no column {listed(missing)}: it has {listed(known, 40)}")
    return list(tables)


def _matches(title: str, name: str) -> bool:
    return title == name or fnmatch.fnmatchcase(title, name)


def _confounds(place: Place, names: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    cells = read_cells(place, None, None, None)
    if not len(cells.text):
        raise InputError(f"{place} is empty")
    titled = pd.to_numeric(pd.Series(cells.text[0]), errors="coerce").isna().all()
    header = list(cells.text[0]) if titled else [str(i + 1) for i in range(cells.text.shape[1])]
    chosen = [i for i, h in enumerate(header) if h and any(_matches(h, n) for n in names or "*")]
    body = cells.part(slice(int(titled), None), chosen)
    for i, kind in zip(chosen, column_kinds(body.text), strict=True):
        if kind in ("text", "date"):
            raise InputError(
                f"column {header[i]!r} of {place} is not numbers: choose others with --confound, "
                "or give each category a column of 0 and 1"
            )
    if not chosen:
        return np.empty((len(body.text), 0)), header
    return parse_numbers(body, [header[i] for i in chosen], None), header
