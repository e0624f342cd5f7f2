"""Maps as GeoTIFF."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, listed, require
from ..results.view import View

rioxarray = require("rioxarray", "geotiff")
rasterio = require("rasterio", "geotiff")

_PLANES = (("y", "x"), ("lat", "lon"), ("latitude", "longitude"), ("northing", "easting"))


def plane_of(dims: tuple[Hashable, ...]) -> tuple[str, str]:
    names = {str(dim).lower(): str(dim) for dim in dims}
    for y, x in _PLANES:
        if y in names and x in names:
            return names[y], names[x]
    raise InputError(
        f"a GeoTIFF needs the dimensions y and x, or lat and lon, not {listed(dims) or 'none'}: "
        "write zarr or NetCDF"
    )


def write_geotiff(view: View, planes: xr.DataArray, path: str) -> None:
    """One band a plane, written a row of tiles at a time."""
    y, x = plane_of(view.series_dims)
    jump = planes.transpose("plane", ..., y, x)
    places = list(np.ndindex(*jump.shape[:-2]))
    status = view.result["status"].transpose(..., y, x)
    grid = status.rio.set_spatial_dims(x, y)
    crs = grid.rio.crs or view.result.attrs.get("crs")
    if not crs and "epsg" in status.coords:
        crs = f"EPSG:{int(status['epsg'])}"
    crs = crs or ("EPSG:4326" if y.lower().startswith("lat") else None)
    profile: dict[str, Any] = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "crs": crs}
    profile |= {"height": jump.sizes[y], "width": jump.sizes[x], "count": max(len(places), 1)}
    profile |= {"tiled": True, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    if x in jump.coords and y in jump.coords:
        profile["transform"] = _of_centres(grid.rio.transform(recalc=True), view)
    elif "spatial_ref" in status.coords:
        profile["transform"] = grid.rio.transform()
    # The maps' chunks span all planes, so many are read at once.
    batch = max(2**24 // (256 * jump.sizes[x] * math.prod(jump.shape[1:-2])), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", **profile) as file:
            file.update_tags(buhda_format=view.result.attrs["buhda_format"])
            file.set_band_description(1, "no change")
            for band, at in enumerate(places, 1):
                file.set_band_description(band, _band_name(jump, at))
            band = 1
            for start in range(0, len(jump), batch):
                for top in range(0, jump.sizes[y], 256):
                    values = jump[start : start + batch, ..., top : top + 256, :].values
                    images = values.astype(np.float32).reshape(-1, *values.shape[-2:])
                    window = (top, top + images.shape[1]), (0, jump.sizes[x])
                    file.write(images, list(range(band, band + len(images))), window=window)
                band += len(images)


def _of_centres(transform: Any, view: View) -> Any:
    """stackstac labels pixels by their corners, which the input's own transform gives away."""
    a, b, c, d, e, f = transform[:6]
    if (known := view.result.attrs.get("geotransform")) is not None:
        c += a / 2 * bool(np.isclose((c - known[0]) / a % 1, 0.5))
        f += e / 2 * bool(np.isclose((f - known[3]) / e % 1, 0.5))
    return rasterio.Affine(a, b, c, d, e, f)


def _band_name(jump: xr.DataArray, at: tuple[int, ...]) -> str:
    name = str(jump["plane"].values[at[0]])
    others = zip(jump.dims[1:], at[1:], strict=False)
    return ", ".join([name, *(f"{dim} {jump[dim].values[i]}" for dim, i in others)])
