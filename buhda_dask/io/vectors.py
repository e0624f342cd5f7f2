"""Polygons in files: districts and masks are read, and patches are written."""

import warnings
from collections import Counter
from typing import Any

import xarray as xr

from .._errors import BrokenOutputError, InputError, describe, listed, require
from ..geo.georeference import placement
from ..geo.polygons import name_column
from ..results.contiguity import plane_for_patches
from .places import Place

geopandas = require("geopandas", "patches")


def read_polygons(place: Place) -> Any:
    """Read a vector file that has one layer, as a GeoDataFrame."""
    try:
        source = place.url if place.is_local else place.read()
        layers = geopandas.list_layers(source).dropna()["name"]
        frame = geopandas.read_file(source, layer=layers.iloc[0])
    except Exception as error:
        raise InputError(f"cannot read polygons from {place}: {describe(error)}") from error
    if len(layers) > 1:
        raise InputError(
            f"{place} has the layers {listed(layers)}: save the one that is meant alone"
        )
    return frame


def named_polygons(place: Place, column: str | None) -> Any:
    """Return the polygons, indexed by `column`. It may be left out if no other could be meant."""
    frame = read_polygons(place)
    columns = list(frame.columns.drop(frame.geometry.name))
    if column is None and (name_column(frame) is not None or not columns):
        return frame
    if column not in columns:
        raise InputError(
            f"say which column of {place} names its polygons: --label-column is one of "
            f"{listed(columns) or 'none'}"
        )
    return frame.set_index(column)


def check_writable(kind: str, image: xr.DataArray, attrs: dict[Any, Any]) -> None:
    """Refuse a map whose patches cannot be written in this kind of file."""
    plane_for_patches(image)
    place = placement(image, attrs)
    if kind == "geojson" and not (place["crs"] and "transform" in place):
        raise InputError(
            "GeoJSON holds longitudes and latitudes, and the input has no CRS: write a .gpkg"
        )


def _with_unlike_names(frame: Any) -> Any:
    """GDAL does not tell B4 from b4, so the second becomes b4_2."""
    seen: Counter[str] = Counter()
    names = []
    for name in frame.columns:
        seen[name.casefold()] += 1
        names.append(name if seen[name.casefold()] == 1 else f"{name}_{seen[name.casefold()]}")
    return frame.rename(columns=dict(zip(frame.columns, names, strict=True)))


def write_patches(frame: Any, kind: str, path: str) -> None:
    """And read them back."""
    options: dict[str, Any] = {"driver": "GPKG", "geometry_type": "Polygon"}
    frame = _with_unlike_names(frame)
    if kind == "geopackage" and frame["date"].dtype.kind == "M":  # its times are in UTC, and say so
        frame = frame.assign(date=frame["date"].dt.tz_localize("UTC"))
    if kind == "geojson":
        frame = frame.to_crs(4326)
        options = {"driver": "GeoJSON", "RFC7946": "YES"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        frame.to_file(path, layer="patches", index=False, **options)
    try:
        stored = geopandas.read_file(path)
    except Exception as error:
        raise BrokenOutputError from error
    if len(stored) != len(frame) or stored.geometry.isna().any():
        raise BrokenOutputError
