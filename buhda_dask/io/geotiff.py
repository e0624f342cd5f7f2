"""Maps as GeoTIFF."""

import math
import warnings
import zlib
from collections.abc import Iterator

import numpy as np
import xarray as xr

from .._errors import BrokenOutputError, require
from ..geo.georeference import placement, plane_of
from ..results.view import View

rasterio = require("rasterio", "geotiff")
require("pyproj", "geotiff")

_TILE = 256
_BATCH_VALUES = 2**24

Window = tuple[tuple[int, int], tuple[int, int]]


def write_geotiff(view: View, planes: xr.DataArray, path: str) -> None:
    """One band a plane, written a row of tiles at a time, and then read back.

    GDAL reports no error when the disk fills while it closes a file.
    """
    y, x = plane_of(view.result["status"])
    planes = planes.transpose("plane", ..., y, x)
    names = [_band_name(planes, at) for at in np.ndindex(*planes.shape[:-2])] or ["no change"]
    profile = placement(view.result["status"], view.result.attrs)
    profile |= {"driver": "GTiff", "dtype": planes.dtype, "nodata": np.nan, "count": len(names)}
    profile |= {"height": planes.sizes[y], "width": planes.sizes[x], "interleave": "band"}
    profile |= {"tiled": True, "compress": "deflate", "bigtiff": "if_safer"}
    written = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", **profile) as file:
            file.update_tags(buhda_format=view.result.attrs["buhda_format"])
            if "new" in view.result:  # which only a watch's alerts have
                file.update_tags(buhda_alerts=1)
            file.descriptions = names
            for bands, window, images in _batches(planes):
                file.write(images, bands, window=window)
                written.append((bands, window, _checksum(images)))
        try:
            with rasterio.open(path) as file:
                is_whole = (
                    list(file.descriptions) == names
                    and bool(file.crs) == bool(profile["crs"])
                    and all(_checksum(file.read(b, window=w)) == crc for b, w, crc in written)
                )
        except rasterio.errors.RasterioError:
            is_whole = False
    if not is_whole:
        raise BrokenOutputError


def _batches(planes: xr.DataArray) -> Iterator[tuple[list[int], Window, np.ndarray]]:
    """The maps' chunks span all planes, so many are read at once."""
    height, width = planes.shape[-2:]
    bands_a_plane = math.prod(planes.shape[1:-2])
    batch = max(_BATCH_VALUES // (_TILE * width * bands_a_plane), 1)
    for start in range(0, len(planes), batch):
        for top in range(0, height, _TILE):
            values = planes[start : start + batch, ..., top : top + _TILE, :].values
            images = values.reshape(-1, *values.shape[-2:])
            bands = [1 + start * bands_a_plane + k for k in range(len(images))]
            yield bands, ((top, top + images.shape[1]), (0, width)), images


def _checksum(images: np.ndarray) -> int:
    # GDAL leaves out a tile of nodata, and reads it back as a NaN with bits of its own.
    return zlib.crc32(np.ascontiguousarray(np.where(np.isnan(images), np.nan, images)).data)


def _band_name(planes: xr.DataArray, at: tuple[int, ...]) -> str:
    name = str(planes["plane"].values[at[0]])
    others = zip(planes.dims[1:], at[1:], strict=False)
    return ", ".join([name, *(f"{dim} {planes[dim].values[i]}" for dim, i in others)])
