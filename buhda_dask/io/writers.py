"""A result in each output format."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from .._errors import BrokenOutputError, InputError, listed, require
from ..engine.pool import Runner
from ..geo.georeference import as_stored
from ..inputs.attributes import grid_attributes
from ..inputs.panel import Panel
from ..inputs.request import Request
from ..results.changes import change_tables
from ..results.choice import Choice
from ..results.conventions import as_cf
from ..results.largest import largest_planes
from ..results.patches import patches
from ..results.tables import table_of
from ..results.view import View
from .completeness import MANIFEST, arrays_with_missing_chunks
from .events import as_tsv, events_of, step_seconds
from .places import Place
from .stored_results import INCOMPLETE
from .stores import open_dataset
from .table_files import TABLES, plain, write_table, write_text

KINDS = {
    ".zarr": "zarr",
    ".nc": "netcdf",
    ".csv": "csv",
    ".json": "json",
    ".parquet": "parquet",
    ".tsv": "events",
    ".tif": "geotiff",
    ".tiff": "geotiff",
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".gpkg": "geopackage",
    ".geojson": "geojson",
}
PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")

_ALL = Choice()
_VECTORS = ("geopackage", "geojson")
_NAMED_SERIES = 3


def output_kind(place: Place) -> str:
    if place.suffix not in KINDS:
        raise InputError(f"cannot tell what to write to {place}: end its name in {listed(KINDS)}")
    return KINDS[place.suffix]


def check_suits(kind: str, source: Panel | View) -> None:
    """Refuse, before any work is done, a kind of output that this panel or result cannot fill."""
    if kind == "netcdf":
        require("netCDF4", "netcdf")
    elif kind == "parquet":
        require("pyarrow", "parquet")
    elif kind == "geotiff":
        from ..geo.georeference import placement

        placement(*_grid_of(source))
    elif kind in _VECTORS:
        from . import vectors

        vectors.check_writable(kind, *_grid_of(source))
    elif kind == "nifti":
        from .nifti import check_writable

        labelled = source.array if isinstance(source, Panel) else source.result
        check_writable(source.series_dims, labelled.attrs)


def _grid_of(source: Panel | View) -> tuple[xr.DataArray, dict[Any, Any]]:
    if isinstance(source, Panel):
        return source.array[0], grid_attributes(source.array)
    return source.result["status"], source.result.attrs


def check_choice(choice: Choice, kind: str | None, source: Request | View) -> None:
    """Refuse a choice that an output of that kind could not show."""
    if choice.tr is not None and kind != "events":
        raise InputError("--tr gives the seconds a step of BIDS events: give -o with .tsv")
    is_each = source.options.each if isinstance(source, Request) else source.is_each
    if kind == "nifti" and companion_names(kind, source) and (is_each or choice.is_by_series):
        raise InputError("a map of dates has no mean over the stacked inputs: write zarr or NetCDF")
    if kind != "events":
        return
    if isinstance(source, Request):
        is_shared = not source.options.each and source.groups is None
        labels = source.panel.array[source.panel.labels_name]
    else:
        is_shared = not (source.is_each or source.is_grouped)
        labels = source.result[source.result.attrs["time_coordinate"]]
    if not is_shared:
        raise InputError("events are segments that all series share: write the table, as .csv")
    step_seconds(labels, {}, choice.tr)


def holds_other_data(place: Place) -> bool:
    """Whether this is a file of a kind that could be a lazy input, and was not written here."""
    kind = output_kind(place)
    if kind not in ("netcdf", "geotiff", "nifti") or not place.exists():
        return False
    try:
        if kind == "netcdf":
            with open_dataset(place, kind, decode_cf=False) as data:
                return "buhda_format" not in data.attrs
        if kind == "geotiff":
            with require("rasterio", "geotiff").open(place.url) as file:
                return "buhda_format" not in file.tags()
        header = require("nibabel", "nifti").load(place.url).header
        return not header["descrip"].item().startswith(b"buhda")
    except Exception:  # what cannot be opened is no input
        return False


def full_table(view: View) -> pd.DataFrame:
    """With the series that moved most, where they have names."""
    return table_of(view, _NAMED_SERIES if view.has_named_series else 0)


def write_zarr(result: xr.Dataset, place: Place, runner: Runner) -> None:
    """The workers write the maps; the store is marked complete last."""
    result = as_stored(result)
    marked = result.copy()
    marked.attrs = {INCOMPLETE: 1}
    options: dict[str, Any] = {
        "write_empty_chunks": True,
        "consolidated": False,
        **place.zarr_options,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
        runner.finish(marked.to_zarr(place.url, mode="w-", compute=False, zarr_format=3, **options))
        group = zarr.open_group(place.url, mode="r+", **place.zarr_options)
        group.create_group(MANIFEST, attributes={"arrays": list(map(str, marked.variables))})
        if arrays_with_missing_chunks(place):
            raise BrokenOutputError
        kept = {key: value for key, value in group.attrs.items() if key != INCOMPLETE}
        group.attrs.put(kept | plain(result.attrs))
        zarr.consolidate_metadata(group.store)


def _planes(view: View, choice: Choice) -> xr.DataArray:
    """What a raster holds, along `plane`: each series' largest change, or the jump at each."""
    if view.is_each or choice.is_by_series:
        return largest_planes(view)
    jump = view.result["jump"].astype(np.float32)
    if view.is_grouped:
        names = [f"jump at change {k} of each group" for k in range(len(jump))]
    else:
        names = view.change_names()
    return jump.rename({view.row_dim: "plane"}).assign_coords(plane=names)


def write_file(result: xr.Dataset, kind: str, path: str, choice: Choice = _ALL) -> None:
    """Write a result from which the `choice` has been selected, and read the file back.

    It is done in this process, since these formats have one writer.
    """
    view = View(result)
    if kind == "netcdf":
        from .netcdf import write_netcdf

        write_netcdf(as_cf(as_stored(result)), path)
    elif kind == "geotiff":
        from .geotiff import write_geotiff

        write_geotiff(view, _planes(view, choice), path)
    elif kind == "nifti":
        from .nifti import stacked_dims, write_nifti

        planes = _planes(view, choice)
        for stack in stacked_dims(view.series_dims):
            for name, own in zip(
                companion_names(kind, view), planes.transpose(stack, ...), strict=True
            ):
                write_nifti(view, own, companion_path(path, name))
            planes = planes.mean([stack])
        write_nifti(view, planes, path)
    elif kind in _VECTORS:
        from .vectors import write_patches

        write_patches(patches(view, choice.min_pixels, choice.within), kind, path)
    elif kind in TABLES:
        is_by_series = view.is_each or choice.is_by_series
        parts = change_tables(view) if is_by_series else [full_table(view)]
        write_table(parts, kind, path, result.attrs)
    else:
        events = events_of(view, choice.tr)
        for number, name in enumerate(companion_names(kind, view), 1):
            own = events.query(f"run == {number}").drop(columns="run")
            write_text([as_tsv(own)], companion_path(path, name))
        write_text([as_tsv(events)], path)


def companion_names(kind: str, source: Request | View) -> list[str]:
    """Name the files that go beside an output: events for each run, or a map for each subject."""
    if kind == "events":
        joins = source.settings.joins if isinstance(source, Request) else source.joins
        return [f"run-{k}" for k in range(1, len(joins) + 2)] if len(joins) else []
    if kind != "nifti":
        return []
    from .nifti import stacked_dims

    image = _grid_of(source.panel if isinstance(source, Request) else source)[0]
    labels = [label for dim in stacked_dims(image.dims) for label in image[dim].values]
    return [re.sub(r"[^\w-]", "_", str(label)) for label in labels]


def companion_path(path: str, name: str) -> str:
    """Return jumps_sub-01.nii.gz for jumps.nii.gz and sub-01."""
    return re.sub(r"((?:\.\w+scalar)?\.\w+(?:\.gz)?)$", rf"_{name}\1", path, count=1)
