"""Where a map lies: its two axes, its CRS and its transform, from the coordinates it has now.

A stored transform goes stale when an array is cropped or coarsened, so coordinates overrule it.
"""

import json
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import InputError, listed, require

_NAMES = {
    "y": ("y", "lat", "latitude", "northing", "rlat", "ydim"),
    "x": ("x", "lon", "longitude", "easting", "rlon", "xdim"),
}
_STANDARD_NAMES = {
    "y": r"projection_y_(?:angular_)?coordinate|(?:grid_)?latitude",
    "x": r"projection_x_(?:angular_)?coordinate|(?:grid_)?longitude",
}
_DEGREES = {"y": ("latitude", "degrees_north"), "x": ("longitude", "degrees_east")}
_METRES = {r"km|kilomet(?:er|re)s?|1000 ?m": 1000.0, r"m|met(?:er|re)s?": 1.0}
_CF_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
_OTHER_CRS_KEYS = ("epsg_code", "proj4", "proj4_params", "proj4text", "esri_pe_string")
_CRS_CODES = ("epsg", "proj:epsg", "proj:code")  # coordinates that STAC's loaders add
_SERIES_ORDER = "series_order"
_SLACK = 0.01  # of a pixel

Transform = tuple[float, float, float, float, float, float]  # in GDAL's order


class Plane(NamedTuple):
    y: Hashable
    x: Hashable


def find_plane(data: xr.DataArray) -> Plane | None:
    """By CF's attributes, else by the dimensions' names."""
    y, x = (_dimension_along(data, axis) for axis in "yx")
    return None if y is None or x is None else Plane(y, x)


def plane_of(data: xr.DataArray) -> Plane:
    """Return the two dimensions of the map, or refuse data that has none."""
    if (plane := find_plane(data)) is None:
        raise InputError(
            "a GeoTIFF needs the dimensions y and x, or lat and lon, not "
            f"{listed(data.dims) or 'none'}: write zarr or NetCDF"
        )
    return plane


def _dimension_along(data: xr.DataArray, axis: str) -> Hashable | None:
    for dim in data.dims:
        attrs = data[dim].attrs
        if (
            str(attrs.get("axis")).lower() == axis
            or re.fullmatch(_STANDARD_NAMES[axis], str(attrs.get("standard_name")))
            or attrs.get("units") == _DEGREES[axis][1]
        ):
            return dim
    named = [dim for name in _NAMES[axis] for dim in data.dims if str(dim).lower() == name]
    return named[0] if named else None


def mapping_of(data: xr.DataArray) -> str | None:
    """The coordinate that holds the CRS of the array's own axes. CF also allows "crs: x y"."""
    given = str(data.attrs.get("grid_mapping", data.encoding.get("grid_mapping")))
    clauses = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", given)
    own = [name for name, axes in clauses if set(axes.split()) <= set(data.dims)]
    names = (*own, *(name for name, _ in clauses), given, "spatial_ref")
    # Arithmetic drops the attribute that points to the mapping, and keeps the mapping.
    marked = [str(name) for name, c in data.coords.items() if c.attrs.keys() & _CF_KEYS]
    names += tuple(marked) * (len(marked) == 1)
    return next((name for name in names if name in data.coords), None)


def _mapping_attributes(data: xr.DataArray) -> dict[Hashable, Any]:
    name = mapping_of(data)
    return {} if name is None else data[name].attrs


def _stored_transform(data: xr.DataArray) -> list[float] | None:
    given = _mapping_attributes(data).get("GeoTransform", ())
    numbers = given.split() if isinstance(given, str) else list(given)
    return [float(number) for number in numbers] if len(numbers) == 6 else None


def transform_of(data: xr.DataArray, plane: Plane) -> Transform | None:
    """In the units of the coordinates, which are the pixels' centres."""
    stored = _stored_transform(data)
    if all(name in data.coords and set(data[name].dims) == set(plane) for name in ("xc", "yc")):
        return _rotated_transform(data, plane, stored)
    if not all(dim in data.coords and data[dim].dtype.kind in "iuf" for dim in plane):
        return None if stored is None else tuple(stored)  # type: ignore[return-value]
    known = stored or [0, 1, 0, 0, 0, -1]
    width, height = _spacing(data[plane.x], known[1]), _spacing(data[plane.y], known[5])
    left, top = float(data[plane.x][0]) - width / 2, float(data[plane.y][0]) - height / 2
    return left, width, 0.0, top, 0.0, height


def _spacing(centres: xr.DataArray, of_one_pixel: float) -> float:
    values = centres.values.astype(np.float64)
    if len(values) < 2:
        return of_one_pixel
    step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = np.spacing(abs(centres.values).max()) if centres.dtype.kind == "f" else 0
    error = abs(values - values[0] - step * np.arange(len(values))).max()
    if not (step and error <= _SLACK * abs(step) + rounding):
        raise InputError(
            f"a GeoTIFF needs evenly spaced pixels, and {centres.name!r} is not: write zarr or "
            "NetCDF, or interpolate to an even grid"
        )
    return float(step)


def _rotated_transform(data: xr.DataArray, plane: Plane, stored: list[float] | None) -> Transform:
    """From `xc` and `yc`, in which a rotated raster holds each pixel's centre."""
    numbers: list[float] = []
    for name, (_, across, down) in zip(
        ("xc", "yc"), np.reshape(stored or [0] * 6, (2, 3)), strict=True
    ):
        row, column = (data[name].isel({dim: 0}).values for dim in plane)
        across = np.diff(row).mean() if len(row) > 1 else across
        down = np.diff(column).mean() if len(column) > 1 else down
        numbers += [float(row[0] - (across + down) / 2), float(across), float(down)]
    return tuple(numbers)  # type: ignore[return-value]


def crs_of(data: xr.DataArray, attrs: dict[Any, Any], plane: Plane) -> Any:
    """As pyproj's CRS, or None. `attrs` are the result's own."""
    import pyproj

    mapping = _mapping_attributes(data)
    try:
        if mapping.keys() & _CF_KEYS:
            return pyproj.CRS.from_cf(mapping)
        if named := _named_crs(data, attrs):
            return pyproj.CRS(named)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"the input's CRS cannot be read ({error}): correct it, or write zarr or NetCDF"
        ) from error
    is_latitude = data[plane.y].attrs.get("units") == _DEGREES["y"][1]
    return pyproj.CRS(4326) if is_latitude or str(plane.y).lower().startswith("lat") else None


def _named_crs(data: xr.DataArray, attrs: dict[Any, Any]) -> Any:
    """Where it is given outside CF's conventions."""
    mapping = _mapping_attributes(data)
    codes = [
        data[name].item() for name in _CRS_CODES if name in data.coords and not data[name].ndim
    ]
    codes = [int(code) if isinstance(code, float) else code for code in codes if code == code]
    return next(filter(None, (attrs.get("crs"), *codes, *map(mapping.get, _OTHER_CRS_KEYS))), None)


def crs_units_a_coordinate_unit(data: xr.DataArray, plane: Plane, crs: Any) -> float:
    """CF allows kilometres, and a geostationary satellite's radians, under a CRS in metres."""
    units = str(data[plane.x].attrs.get("units")).lower()
    if crs is None or not crs.is_projected:
        return 1.0
    metres = next((size for name, size in _METRES.items() if re.fullmatch(name, units)), None)
    if units.startswith("rad"):
        metres = _mapping_attributes(data).get("perspective_point_height")
    return 1.0 if metres is None else float(metres) / crs.axis_info[0].unit_conversion_factor


def placed(result: xr.Dataset) -> xr.Dataset:
    """With the attributes by which GDAL finds a stored map's place from its coordinates."""
    result = result.copy()
    status = result["status"]
    plane = find_plane(status)
    name = mapping_of(status)
    if plane is None:
        return result
    if name is None:
        if (mapping := _mapping_from_attributes(status, result.attrs, plane)) is None:
            return result
        name = "spatial_ref"
        result = result.assign_coords({name: xr.Variable((), 0, mapping)})
    for variable in result.data_vars.values():
        if set(plane) <= set(variable.dims) and "grid_mapping" not in variable.encoding:
            variable.attrs.setdefault("grid_mapping", name)
    attrs = result.variables[name].attrs
    if not attrs.keys() & _CF_KEYS:
        attrs.update(_mapping_from_attributes(status, result.attrs, plane) or {})
    if "GeoTransform" in attrs:
        try:
            attrs["GeoTransform"] = " ".join(map(str, transform_of(status, plane) or ()))
        except InputError:  # uneven pixels have no transform
            del attrs["GeoTransform"]
    wkt = str(attrs.get("crs_wkt", attrs.get("spatial_ref", "")))
    kind = attrs.get("grid_mapping_name")
    in_degrees = kind == "latitude_longitude" or (not kind and wkt[:4] == "GEOG")
    _mark_axes(result, plane, in_degrees, _unit_of(wkt))
    return result


def _unit_of(wkt: str) -> str | None:
    """Return the unit of a projected CRS as CF spells it. It is the last that its WKT names."""
    sizes = re.findall(r'UNIT\["[^"]*",\s*([\d.]+)', wkt)
    return None if not sizes else "m" if float(sizes[-1]) == 1 else f"{sizes[-1]} m"


def _mark_axes(result: xr.Dataset, plane: Plane, in_degrees: bool, unit: str | None = None) -> None:
    for axis, dim in zip("yx", plane, strict=True):
        if dim in result.coords:
            marks = {"standard_name": f"projection_{axis}_coordinate"}
            if in_degrees:
                marks["standard_name"], marks["units"] = _DEGREES[axis]
            elif unit is not None:
                marks["units"] = unit
            # GDAL takes an axis X for a longitude unless it is in metres, and shifts it by 360.
            if in_degrees or (marks | result[dim].attrs).get("units") == "m":
                marks["axis"] = axis.upper()
            marked = marks | result.variables[dim].attrs
            if "units" in marked:  # CF allows these names only with a unit
                result.variables[dim].attrs = marked


def as_stored(result: xr.Dataset) -> xr.Dataset:
    """Placed, and with y and x as the last dimensions, which GDAL takes them to be."""
    result, dims = placed(result), result["status"].dims
    plane = find_plane(result["status"])
    if plane is None or not all(dim in result.coords for dim in plane):
        return result
    _mark_axes(result, plane, str(plane.y).lower().startswith("lat"))
    if dims[-2:] == plane:
        return result
    return result.transpose(..., *plane).assign_attrs(
        {_SERIES_ORDER: json.dumps(list(map(str, dims)))}
    )


def in_input_order(stored: xr.Dataset) -> xr.Dataset:
    """Undo the order of dimensions in which a result's maps were stored."""
    if _SERIES_ORDER not in stored.attrs:
        return stored
    result = stored.transpose(..., *json.loads(stored.attrs[_SERIES_ORDER]), missing_dims="ignore")
    result.attrs = {key: value for key, value in stored.attrs.items() if key != _SERIES_ORDER}
    result.set_close(stored.close)
    return result


def _mapping_from_attributes(
    status: xr.DataArray, attrs: dict[Any, Any], plane: Plane
) -> dict[str, Any] | None:
    """stackstac and Xee name their CRS where GDAL does not look."""
    if not _named_crs(status, attrs):
        return None
    try:
        return dict(crs_of(status, attrs, plane).to_cf())
    except (ImportError, InputError):
        return None


def placement(image: xr.DataArray, attrs: dict[Any, Any]) -> dict[str, Any]:
    """The CRS and the transform, as rasterio takes them. `attrs` are the result's own."""
    rasterio = require("rasterio", "geotiff")
    plane = plane_of(image)
    crs = crs_of(image, attrs, plane)
    transform = transform_of(image, plane)
    profile = {"crs": crs and rasterio.CRS.from_wkt(crs.to_wkt())}
    if transform is None:
        return profile
    left, a, b, top, d, e = np.array(transform) * crs_units_a_coordinate_unit(image, plane, crs)
    if (known := attrs.get("geotransform")) is not None:
        # stackstac labels pixels by their corners, which the input's own transform gives away.
        left += a / 2 * bool(np.isclose((left - known[0]) / a % 1, 0.5))
        top += e / 2 * bool(np.isclose((top - known[3]) / e % 1, 0.5))
    return profile | {"transform": rasterio.Affine(a, b, left, d, e, top)}
