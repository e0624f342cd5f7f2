"""GeoTIFF: one file a date, or one band a date; and maps."""

import datetime
import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, describe, listed, require
from ..inputs.decoding import chunked, decoded
from ..results.view import View
from .places import Place
from .stores import joined

rioxarray = require("rioxarray", "geotiff")
rasterio = require("rasterio", "geotiff")

_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_DATE_PATTERNS = (
    (_YEAR + r"[-_./]?(\d\d)[-_./]?(\d\d)[T _]?(\d\d)[-:]?(\d\d)[-:]?(\d\d)(?!\d)", "%Y%m%d%H%M%S"),
    (_YEAR + r"[-_./](\d\d)[-_./](\d\d)(?!\d)", "%Y%m%d"),
    (_YEAR + r"(\d\d)(\d\d)(?!\d)", "%Y%m%d"),
    (_YEAR + r"[-_.]?(\d{3})(?!\d)", "%Y%j"),
    (_YEAR + r"[-_.]?(\d\d)(?![\dm])", "%Y%m"),
    (r"(?<!\d\d[-_.])" + _YEAR + r"(?!\d)", "%Y"),
)
_PLANES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"))


def dates_in(names: list[str]) -> list[datetime.datetime | None]:
    """By the one pattern that fits most names, the finest such."""
    found = [[_date(name, *pattern) for name in names] for pattern in _DATE_PATTERNS]
    return next((dates for dates in found[:-2] if any(dates)), None) or max(
        found[-2:], key=lambda dates: sum(map(bool, dates))
    )


def _date(name: str, pattern: str, layout: str) -> datetime.datetime | None:
    for match in re.finditer(pattern, name):
        try:
            date = datetime.datetime.strptime("".join(match.groups()), layout)
        except ValueError:
            continue
        if date.strftime(layout) == "".join(match.groups()):
            return date
    return None


def open_raster(place: Place) -> tuple[xr.DataArray, list[str]]:
    """(band, y, x), and the bands' descriptions."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(place.url) as file:
                descriptions, block = [d or "" for d in file.descriptions], file.block_shapes[0]
                by_pixel = file.count > 1 and file.interleaving == rasterio.enums.Interleaving.pixel
                scales, offsets = np.array(file.scales), np.array(file.offsets)
            array = rioxarray.open_rasterio(place.url, lock=False, cache=False)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot open {place} as GeoTIFF: {describe(error)}") from error
    stored = (len(descriptions) if by_pixel else 1, *block)
    array.encoding["preferred_chunks"] = dict(zip(array.dims, stored, strict=True))
    array.attrs = {
        key: array.attrs[key]
        for key in ("_FillValue", "units", "buhda_format")
        if key in array.attrs
    }
    array = decoded(chunked(array, "band"))
    if (scales != 1).any() or offsets.any():
        array = array.copy(data=array.data * scales[:, None, None] + offsets[:, None, None])
    array.attrs["grid_mapping"], array.encoding, array.name = "spatial_ref", {}, None
    return array, descriptions


def open_geotiffs(places: list[Place], names: list[str]) -> xr.DataArray:
    opened = [open_raster(place) for place in places]
    # A folder of inputs may also hold the maps of an earlier run.
    inputs = [i for i, (array, _) in enumerate(opened) if "buhda_format" not in array.attrs]
    if not inputs:
        raise InputError(f"{places[0]} is a result, not a panel")
    opened, places = [opened[i] for i in inputs], [places[i] for i in inputs]
    for (array, _), place in zip(opened[1:], places[1:], strict=True):
        if array.rio.crs != opened[0][0].rio.crs:
            raise InputError(
                f"{place} does not match {places[0]}: it is on another grid, in another CRS"
            )
    if len(places) == 1 or all(len(set(dates_in(bands)) - {None}) > 1 for _, bands in opened):
        if names:
            raise InputError(f"the bands of {places[0]} are its dates: drop var")
        arrays = [_band_a_date(*pair, place) for pair, place in zip(opened, places, strict=True)]
    else:
        dates = dates_in([place.name for place in places])
        if None in dates:
            raise InputError(
                f"the name of {places[dates.index(None)]} holds no date that begins with the year: "
                "name each file as in ndvi_2020-06-30.tif, ndvi_20200630.tif or A2020182.tif"
            )
        arrays = [
            _chosen_bands(*pair, names, place).expand_dims(time=[np.datetime64(date, "s")])
            for pair, place, date in zip(opened, places, dates, strict=True)
        ]
        if len(set(dates)) < len(dates):
            same = [p.name for p, d in zip(places, dates, strict=True) if dates.count(d) > 1]
            if len(same) == len(dates):
                raise InputError(
                    f"every date has several files ({listed(same, 3)}): if they are bands or "
                    "neighbouring tiles, choose one kind with a narrower glob"
                )
    return arrays[0] if len(arrays) == 1 else joined(arrays, places, "time")


def _band_a_date(array: xr.DataArray, bands: list[str], place: Place) -> xr.DataArray:
    array, dates = array.rename(band="time"), dates_in(bands)
    if len(set(dates)) == 1:
        return array
    if None in dates:
        band = dates.index(None)
        raise InputError(
            f"band {band + 1} of {place} has no date like the others': {bands[band]!r}"
        )
    array = array.assign_coords(time=np.array(dates, "datetime64[s]"))
    return array if array.indexes["time"].is_monotonic_increasing else array.sortby("time")


def _chosen_bands(
    array: xr.DataArray, bands: list[str], names: list[str], place: Place
) -> xr.DataArray:
    known = (
        bands if len(set(bands) - {""}) == len(bands) else [str(i + 1) for i in range(len(bands))]
    )
    if not names and len(bands) > 1:
        raise InputError(
            f"{place} has several bands: choose with --var (var=) from {listed(known)}"
        )
    for name in names:
        if name not in known:
            raise InputError(f"{place} has no band {name!r}: it has {listed(known)}")
    if len(names) <= 1:
        return array.isel(band=known.index(names[0]) if names else 0, drop=True)
    chosen = array.isel(band=[known.index(name) for name in names])
    return chosen.rename(band="variable").assign_coords(variable=names)


def plane_of(dims: tuple[Hashable, ...]) -> tuple[str, str]:
    for plane in _PLANES:
        if set(plane) <= set(dims):
            return plane
    raise InputError(
        f"a GeoTIFF needs the dimensions y and x, or lat and lon, not {listed(dims) or 'none'}: "
        "write zarr or NetCDF"
    )


def write_geotiff(view: View, planes: xr.DataArray, path: str) -> None:
    """One band a plane, written a chunk at a time."""
    y, x = plane_of(view.series_dims)
    jump = planes.transpose("plane", ..., y, x)
    places = list(np.ndindex(*jump.shape[:-2]))
    grid = view.result["status"].rio.set_spatial_dims(x, y)
    crs = grid.rio.crs or view.result.attrs.get("crs") or ("EPSG:4326" if y != "y" else None)
    profile: dict[str, Any] = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "crs": crs}
    profile |= {"height": jump.sizes[y], "width": jump.sizes[x], "count": max(len(places), 1)}
    profile |= {"tiled": True, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    if x in jump.coords and y in jump.coords:
        profile["transform"] = grid.rio.transform(recalc=True)
    rows = max(2**22 // jump.sizes[x] // 256, 1) * 256
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", **profile) as file:
            file.update_tags(buhda_format=view.result.attrs["buhda_format"])
            file.set_band_description(1, "no change")
            for band, at in enumerate(places, 1):
                file.set_band_description(band, _band_name(jump, at))
                for top in range(0, jump.sizes[y], rows):
                    values = jump[at][top : top + rows].values.astype(np.float32)
                    file.write(values, band, window=((top, top + len(values)), (0, jump.sizes[x])))


def _band_name(jump: xr.DataArray, at: tuple[int, ...]) -> str:
    name = str(jump["plane"].values[at[0]])
    others = zip(jump.dims[1:], at[1:], strict=False)
    return ", ".join([name, *(f"{dim} {jump[dim].values[i]}" for dim, i in others)])
