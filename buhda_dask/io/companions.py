"""The files that go with a panel: a mask, labels, and confounds."""

import glob
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import IncompleteError, InputError, listed, warn
from ..inputs.panel import with_crs
from ..inputs.times import spelled
from .finding import find_files, kind_of
from .layers import is_same_crs
from .names import is_named
from .places import Place, StorageOptions
from .stores import open_dataset
from .subjects import files_by_label
from .tables.afni import columns_of_1d
from .tables.cells import read_cells
from .tables.dates import parse_dates
from .tables.kinds import column_kinds
from .tables.numbers import parse_numbers

_POLYGONS = (".gpkg", ".geojson", ".shp", ".fgb", ".zip")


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
    if kind == "gifti":
        from .surfaces import open_surface_map

        return open_surface_map(place, panel)
    if kind == "geotiff":
        from .rasters import bands_of, stacked

        if len(bands := bands_of(place) or []) != 1:
            raise InputError(
                f"{place} has {len(bands)} bands: a mask or labels need one. For a mask that "
                "varies in time, use --qa"
            )
        raster = stacked(bands, [])
        crs = raster.rio.crs, panel.rio.crs
        if all(crs) and not is_same_crs(*crs, raster.rio.transform()):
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


def _by_name(place: Place, panel: xr.DataArray) -> xr.DataArray | pd.Series:
    cells = read_cells(place, None, None, None).text
    if cells.shape[1] != 2 or (panel.ndim != 2 and "series" not in panel.dims):
        raise InputError(f"{place} must have two columns, a series' name and its value")
    dim = "series" if "series" in panel.dims else panel.dims[1]
    names = panel[dim].values
    given = dict(cells.tolist())
    if missing := [name for name in names if str(name) not in given]:
        raise InputError(f"{place} has no row for {listed(missing)}: give every series one")
    values = pd.Series([given[str(name)] or None for name in names], names)
    truths = {"true": "1", "false": "0", "yes": "1", "no": "0"}
    numbers = pd.to_numeric(values.str.lower().replace(truths), errors="coerce")
    values = numbers if numbers.count() == values.count() else values
    return values if panel.ndim == 2 else xr.DataArray(values.rename_axis(dim))


def read_mask(
    path: str, panel: xr.DataArray, options: StorageOptions, stack: str | None = None
) -> Any:
    """Several files are matched to the labels along `stack`. A series must be in all of its own."""
    places = find_files(path, options)
    groups = stack and len(places) > 1 and files_by_label(places, list(panel[stack].values))
    if not groups:
        return _mask_in(_one_file(path, options), panel)
    one = panel.isel({stack: 0}, drop=True)
    masks = [reduce(operator.and_, (_mask_in(place, one) for place in own)) for own in groups]
    masks = [
        xr.DataArray(m.rename_axis(one.dims[1])) if isinstance(m, pd.Series) else m for m in masks
    ]
    return xr.concat(masks, panel[stack], coords="minimal", compat="override", join="override")


def _mask_in(place: Place, panel: xr.DataArray) -> Any:
    if place.suffix in _POLYGONS:
        from .vectors import read_polygons

        return read_polygons(place).geometry
    values = _per_series(place, panel)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{place} is no mask: it must hold 0 for the series to leave out")
    return values.notnull() & (values != 0)


def read_labels(
    path: str, panel: xr.DataArray, options: StorageOptions, column: str | None = None
) -> Any:
    """Return an array of labels, or polygons that are named by their `column`."""
    place = _one_file(path, options)
    if place.suffix in _POLYGONS:
        from .vectors import named_polygons

        return named_polygons(place, column)
    if column is not None:
        raise InputError(f"--label-column is for polygons ({listed(_POLYGONS)}), not for {place}")
    labels = _per_series(place, panel)
    # An atlas has no other way to mark its background.
    return labels.where(labels != 0) if kind_of(place) in ("nifti", "gifti") else labels


def read_confounds(places: list[Place], names: tuple[str, ...]) -> list[np.ndarray]:
    """Of each file, every column or those that match `names`. `n/a` is missing."""
    tables, headers = zip(*(_confounds(place, names) for place in places), strict=True)
    known = list(dict.fromkeys(title for header in headers for title in header))
    missing = [name for name in names if not any(is_named(title, name) for title in known)]
    # A pattern may rightly match nothing: fMRIPrep marks no outlier for a subject who lay still.
    if missing and (len(missing) == len(names) or not all(map(glob.has_magic, missing))):
        raise InputError(f"{places[0]} has no column {listed(missing)}: it has {listed(known, 40)}")
    if missing:
        warn(f"no column of the confounds matches {listed(missing)}: the others are fitted")
    return list(tables)


def confounds_at(
    labels: np.ndarray, paths: Sequence[str], names: tuple[str, ...], options: StorageOptions
) -> pd.DataFrame:
    """Return the row of each label, from tables whose first column holds the dates.

    A row of a whole day serves for any time in it. Columns of text stay text.
    """
    tables = [_dated_table(place) for path in paths for place in find_files(path, options)]
    table = pd.concat(tables).groupby(level=0).last()
    table = table[[title for title in table if any(is_named(title, n) for n in names or "*")]]
    if table.empty or labels.dtype.kind != "M":
        raise InputError(
            f"a watch matches --confounds by date: the data needs dates, and {listed(paths)} "
            "needs them in its first column, and the confounds in others"
        )
    dates = pd.DatetimeIndex(labels)
    rows = table.index.get_indexer(dates.where(dates.isin(table.index), dates.normalize()))
    if (rows < 0).any():
        raise IncompleteError(f"the confounds have no row for {spelled(labels[rows < 0][0])}")
    return table.iloc[rows].reset_index(drop=True)


def _dated_table(place: Place) -> pd.DataFrame:
    cells = read_cells(place, None, None, None)
    if len(cells.text) < 2:
        raise InputError(f"{place} needs a header, and a row for each date")
    titles = cells.text[0]
    body = cells.part(slice(1, None))
    columns = {
        title: np.where(body.text[:, k] == "", None, body.text[:, k])  # type: ignore[call-overload]
        if kind == "text"
        else parse_numbers(body.part(slice(None), [k]), [title], None)[:, 0]
        for k, (title, kind) in enumerate(zip(titles, column_kinds(body.text), strict=True))
        if k
    }
    return pd.DataFrame(columns, pd.DatetimeIndex(parse_dates(body.part(slice(None), [0]), None)))


def _confounds(place: Place, names: tuple[str, ...]) -> tuple[np.ndarray, list[str]]:
    if place.suffix == ".1d":
        header, values = columns_of_1d(place)
        header = [title.removeprefix("column ") for title in header]
        return values[:, [any(is_named(h, n) for n in names or "*") for h in header]], header
    cells = read_cells(place, None, None, None)
    if not len(cells.text):
        raise InputError(f"{place} is empty")
    titled = pd.to_numeric(pd.Series(cells.text[0]), errors="coerce").isna().all()
    header = list(cells.text[0]) if titled else [str(i + 1) for i in range(cells.text.shape[1])]
    chosen = [i for i, h in enumerate(header) if h and any(is_named(h, n) for n in names or "*")]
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
