"""A result in each output format."""

import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from .._errors import BrokenOutputError, InputError, listed, require
from ..engine.pool import Runner
from ..inputs.panel import Panel
from ..inputs.request import Request
from ..results.assemble import grid_attributes
from ..results.conventions import as_cf
from ..results.georeference import as_stored
from ..results.largest import Choice, check_band, largest_planes
from ..results.patches import patches, plane_for_patches
from ..results.view import View
from .completeness import MANIFEST, arrays_with_missing_chunks
from .events import as_tsv, events_of, step_seconds
from .places import Place
from .stored_results import INCOMPLETE
from .stores import open_dataset

KINDS = {
    ".zarr": "zarr",
    ".nc": "netcdf",
    ".csv": "csv",
    ".json": "json",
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
_MAPS = ("geotiff", "nifti", *_VECTORS)
_NAMED_SERIES = 3
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def output_kind(place: Place) -> str:
    if place.suffix not in KINDS:
        raise InputError(f"cannot tell what to write to {place}: end its name in {listed(KINDS)}")
    return KINDS[place.suffix]


def check_suits(kind: str, source: Panel | View) -> None:
    if kind == "netcdf":
        require("netCDF4", "netcdf")
    elif kind == "geotiff":
        from ..results.georeference import placement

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


def check_choice_suits(choice: Choice, kind: str | None) -> None:
    if choice.tr is not None and kind != "events":
        raise InputError("--tr gives the seconds a step of BIDS events: give -o with .tsv")
    for name in ("direction", "band", "min_pixels"):
        if getattr(choice, name) != getattr(_ALL, name) and kind not in _MAPS:
            raise InputError(
                f"--{name.replace('_', '-')} chooses what a map shows: give -o with .tif, .nii.gz, "
                ".gpkg or .geojson"
            )


def check_choice(choice: Choice, kind: str, source: Request | View) -> None:
    check_band(choice, source.band_names)
    if choice.min_pixels > 1:
        plane_for_patches(_grid_of(source.panel if isinstance(source, Request) else source)[0])
    is_each = source.options.each if isinstance(source, Request) else source.is_each
    if kind == "nifti" and companion_names(kind, source) and (is_each or choice != _ALL):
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
    return view.table(_NAMED_SERIES if view.has_named_series else 0)


def as_csv(table: pd.DataFrame) -> str:
    def as_text(cell: Any) -> Any:
        # The apostrophe keeps a spreadsheet from running a name as a formula.
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell

    text = {
        name: column.map({cell: as_text(cell) for cell in column.unique()})
        for name, column in table.items()
        if column.dtype.kind == "O"
    }
    table = table.assign(**text).rename(columns=as_text)
    # Python's writer quotes a carriage return only if lines end in one.
    has_returns = any("\r" in str(cell) for cells in (table, *text.values()) for cell in set(cells))
    return str(table.to_csv(index=False, lineterminator="\r\n" if has_returns else "\n"))


def as_json(table: pd.DataFrame, attrs: dict[Any, Any], rows: str = "changes") -> str:
    document = {rows: table.to_dict("records"), "attributes": attrs}
    return json.dumps(_plain(document), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is pd.NaT:
        return None
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return value if isinstance(value, str | int | None) else str(value)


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
        group.attrs.put(kept | _plain(result.attrs))
        zarr.consolidate_metadata(group.store)


def _planes(view: View, choice: Choice) -> xr.DataArray:
    """What a raster holds, along `plane`: each series' largest change, or the jump at each."""
    if view.is_each or choice != _ALL:
        return largest_planes(view, choice)
    jump = view.result["jump"].astype(np.float32)
    if view.is_grouped:
        names = [f"jump at change {k} of each group" for k in range(len(jump))]
    else:
        names = view.change_names()
    return jump.rename({view.row_dim: "plane"}).assign_coords(plane=names)


def _as_text(view: View, kind: str, choice: Choice) -> str:
    if kind == "events":
        return as_tsv(events_of(view, choice.tr))
    table = full_table(view)
    return as_csv(table) if kind == "csv" else as_json(table, view.result.attrs)


def write_file(result: xr.Dataset, kind: str, path: str, choice: Choice = _ALL) -> None:
    """In this process, since these formats have one writer. Each reads its file back."""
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

        write_patches(patches(view, choice, None), kind, path)
    else:
        for number, name in enumerate(companion_names(kind, view), 1):
            events = events_of(view, choice.tr).query(f"run == {number}").drop(columns="run")
            write_text(as_tsv(events), companion_path(path, name))
        write_text(_as_text(view, kind, choice), path)


def write_text(text: str, path: str) -> None:
    """Write it, and read it back."""
    Path(path).write_bytes(text.encode())
    if Path(path).read_bytes() != text.encode():
        raise BrokenOutputError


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
