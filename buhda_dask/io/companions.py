"""The files that go with a panel: a mask, labels, and confounds."""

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
        raise InputError(f"{path} matches {len(places)} files: give one")
    return places[0]


def _per_series(place: Place, panel: xr.DataArray) -> xr.DataArray | pd.Series:
    kind = kind_of(place)
    if kind == "nifti":
        from .nifti import open_volume

        return open_volume(place, panel)
    if kind == "geotiff":
        from .geotiff import open_raster

        raster, bands = open_raster(place)
        if len(bands) > 1:
            raise InputError(f"{place} has {len(bands)} bands: a mask or labels need one")
        if raster.rio.crs and panel.rio.crs and raster.rio.crs != panel.rio.crs:
            raise InputError(
                f"{place} is on another grid than the data, in another CRS: reproject it"
            )
        return raster.isel(band=0, drop=True)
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


def read_confounds(path: str, names: tuple[str, ...], options: StorageOptions) -> np.ndarray:
    """Every column of a table of numbers, or those named. `n/a` is missing."""
    place = _one_file(path, options)
    cells = read_cells(place, None, None, None)
    if not len(cells.text):
        raise InputError(f"{place} is empty")
    titled = pd.to_numeric(pd.Series(cells.text[0]), errors="coerce").isna().all()
    header = list(cells.text[0]) if titled else [str(i + 1) for i in range(cells.text.shape[1])]
    if missing := [name for name in names if name not in header]:
        raise InputError(f"{place} has no column {listed(missing)}: it has {listed(header, 40)}")
    chosen = [header.index(name) for name in names] or [i for i, h in enumerate(header) if h]
    body = cells.part(slice(int(titled), None), chosen)
    for i, kind in zip(chosen, column_kinds(body.text), strict=True):
        if kind in ("text", "date"):
            raise InputError(
                f"column {header[i]!r} of {place} is not numbers: choose others with --confound, "
                "or give each category a column of 0 and 1"
            )
    return parse_numbers(body, [header[i] for i in chosen], None)
