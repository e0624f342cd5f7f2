"""Whatever GDAL reads, a file or a band a date, as one lazy stack on one lattice.

A file is open only while it is read, so any number of them will do.
"""

import contextlib
import datetime
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, describe, redact, require
from ..engine.source import task_name
from .joining import check_units
from .layers import is_same_crs
from .places import Place

rasterio = require("rasterio", "geotiff")
require("rioxarray", "geotiff")

_CHUNK_BYTES = 2**22
_THUMBNAIL = 256
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_ANY_VALUE = (-np.inf, np.inf)
_LARGEST_SPREAD = 64  # the stack's area over the largest scene's


class Band(NamedTuple):
    place: Place
    source: str  # as GDAL opens it
    number: int
    name: str
    dtype: np.dtype
    scale: float
    offset: float
    units: str | None
    crs: Any
    transform: Any
    shape: tuple[int, int]
    block: tuple[int, ...]  # bands, rows and columns that are stored together
    nodata: float | None
    valid: tuple[float, float]  # as stored
    date: datetime.datetime | None  # that the file gives it, apart from any name

    @property
    def label(self) -> str:
        return self.name or str(self.number)


@contextlib.contextmanager
def _opened(source: str) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(source)
    with file:
        yield file


@contextlib.contextmanager
def _reading(source: str) -> Iterator[Any]:
    """GDAL's error at a block that it cannot read names no file."""
    try:
        with _opened(source) as file:
            yield file
    except rasterio.errors.RasterioError as error:
        raise OSError(
            f"{redact(source)} is cut short or damaged, or cannot be reached: fetch it again"
        ) from error


def is_raster(place: Place) -> bool:
    with contextlib.suppress(rasterio.errors.RasterioError), _opened(place.url):
        return True
    return False


def bands_of(place: Place, source: str | None = None) -> list[Band] | None:
    """None for a result of ours: a folder of inputs may also hold the maps of an earlier run."""
    try:
        with _opened(source or place.url) as file:
            if "buhda_format" in (tags := file.tags()):
                return None
            parts = [] if file.count else file.subdatasets
            bands = [
                _band(file, number, place, source, tags)
                for number, name, colour in zip(
                    file.indexes, file.descriptions, file.colorinterp, strict=True
                )
                if colour != rasterio.enums.ColorInterp.alpha or name
            ]
    except (rasterio.errors.RasterioError, TypeError) as error:
        raise InputError(
            f"cannot open {place} as a raster, such as GeoTIFF: {describe(error)}"
        ) from error
    return _with_sidecar_dates(bands) + [
        band for part in parts for band in bands_of(place, part) or ()
    ]


def _band(file: Any, number: int, place: Place, source: str | None, tags: dict[str, str]) -> Band:
    at = number - 1
    by_pixel = file.interleaving == rasterio.enums.Interleaving.pixel
    band = Band(
        place=place,
        source=source or place.url,
        number=number,
        name=file.tags(number).get("GRIB_ELEMENT")
        or file.descriptions[at]
        or (source or "").rpartition(":")[2],
        dtype=np.dtype(file.dtypes[at]),
        scale=file.scales[at],
        offset=file.offsets[at],
        units=file.units[at] or tags.get("units"),
        crs=file.crs,
        transform=file.transform,
        shape=file.shape,
        block=(file.count if by_pixel else 1, *file.block_shapes[at]),
        nodata=file.nodatavals[at],
        valid=_ANY_VALUE,
        date=_date(own := file.tags(number)),
    )
    return band._replace(valid=_valid_range(band, tags | own))


def _date(tags: dict[str, str]) -> datetime.datetime | None:
    if seconds := re.match(r"\s*(-?\d+)", tags.get("GRIB_VALID_TIME", "")):
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=int(seconds[1]))
    names = ("time", "datetime", "date", "acquisition_date")
    text = next((text for name, text in tags.items() if name.lower() in names), "")
    return _iso_date(text)


def _iso_date(text: str) -> datetime.datetime | None:
    date = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True) if text else pd.NaT
    return None if pd.isna(date) else date.tz_convert(None).to_pydatetime()


def _with_sidecar_dates(bands: list[Band]) -> list[Band]:
    """R's terra keeps the dates of a stack beside it."""
    if len(bands) < 2 or not (sidecar := bands[0].place.beside(".aux.json")).exists():
        return bands
    try:
        document = json.loads(sidecar.read())
        times = list(map(str, document.get("time", ())))
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"cannot read {sidecar}: {describe(error)}") from error
    if document.get("timestep") == "raw" or len(times) != len(bands):
        return bands
    return [band._replace(date=_iso_date(time)) for band, time in zip(bands, times, strict=True)]


def _valid_range(band: Band, tags: dict[str, str]) -> tuple[float, float]:
    """From the tags that GDAL carries over from HDF and NetCDF, in the stored units."""
    words = {key.lower(): re.findall(_NUMBER, text) for key, text in tags.items()}
    limits = words.get("valid_range", [])
    if len(limits) != 2:
        limits = [*(words.get("valid_min") or ["-inf"]), *(words.get("valid_max") or ["inf"])]
    is_packed = (band.scale, band.offset) != (1, 0)
    is_unpacked_copy = not is_packed and any(float(w) != 1 for w in words.get("scale_factor", ()))
    if len(limits) != 2 or (band.dtype.kind == "f" and is_unpacked_copy):
        return _ANY_VALUE
    values = np.array(limits, float)
    if band.dtype.kind == "f":
        values = values.astype(band.dtype).astype(float)
    elif is_packed and any("." in word for word in limits):  # given in the unpacked units
        values = np.sort(np.round((values - band.offset) / band.scale))
    elif band.dtype.kind == "u" and values[1] < values[0]:  # HDF has only signed bytes
        values[1] %= 2 ** (8 * band.dtype.itemsize)
    return float(values[0]), float(values[1])


def thumbnail(band: Band, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A regular sample of the stored values, with NaN for nodata."""
    shape = shape or tuple(min(size, _THUMBNAIL) for size in band.shape)
    with _reading(band.source) as file:
        values = file.read(band.number, out_shape=shape).astype(np.float64)
    return np.where(values == band.nodata, np.nan, values)


class _Layer(NamedTuple):
    source: str
    number: int
    scale: float
    offset: float
    valid: tuple[float, float]
    nodata: float | None
    top: int
    left: int


class _Stack:
    """(step, y, x), with NaN for gaps and outside each scene. `nodata` None keeps values raw."""

    ndim = 3

    def __init__(
        self, layers: list[_Layer], shape: tuple[int, int], dtype: Any, nodata: list[float] | None
    ) -> None:
        self.layers = layers
        self.shape = (len(layers), *shape)
        self.dtype = np.dtype(dtype)
        self.nodata = nodata

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        steps, rows, columns = (range(n)[part] for n, part in zip(self.shape, key, strict=True))
        out = np.empty((len(steps), len(rows), len(columns)), self.dtype)
        by_file: dict[str, list[int]] = defaultdict(list)
        for i, step in enumerate(steps if out.size else ()):
            by_file[self.layers[step].source].append(i)
        for source, places in by_file.items():
            layers = [self.layers[steps[i]] for i in places]
            with _reading(source) as file:
                for i, image in zip(places, self._read(file, layers, rows, columns), strict=True):
                    out[i] = image
        return out

    def _read(self, file: Any, layers: list[_Layer], rows: range, columns: range) -> Iterator[Any]:
        top = rows[0] - layers[0].top
        left = columns[0] - layers[0].left
        height, width = rows[-1] - rows[0] + 1, columns[-1] - columns[0] + 1
        window = np.clip(
            [[top, top + height], [left, left + width]], 0, [[file.height], [file.width]]
        )
        if not np.diff(window).all():
            yield from [np.nan] * len(layers)
            return
        inside = tuple(slice(*ends) for ends in window - [[top], [left]])
        bounds = tuple(map(tuple, window.tolist()))
        flags = file.mask_flag_enums
        stored = file.read([layer.number for layer in layers], window=bounds)
        for layer, values in zip(layers, stored, strict=True):
            image = np.full((height, width), np.nan, self.dtype)
            part = image[inside]
            part[...] = values
            if self.nodata is not None:
                for mark in {layer.nodata, *self.nodata} - {None}:
                    with np.errstate(over="ignore"):
                        part[values == mark] = np.nan
                if layer.valid != _ANY_VALUE:
                    part[(values < layer.valid[0]) | (values > layer.valid[1])] = np.nan
                if {flag.name for flag in flags[layer.number - 1]} - {"all_valid", "nodata"}:
                    part[file.read_masks(layer.number, window=bounds) == 0] = np.nan
                if (layer.scale, layer.offset) != (1, 0):
                    part[...] = part * np.float64(layer.scale) + layer.offset
            yield image[:: rows.step, :: columns.step]


def _corner(band: Band, first: Band) -> tuple[int, int]:
    """Its first pixel, as a row and a column of the first band."""
    mapping = rasterio.Affine(
        *np.linalg.solve(*(np.reshape(tuple(b.transform), (3, 3)) for b in (first, band))).ravel()[
            :6
        ]
    )
    corner = np.array([mapping.f, mapping.c])
    slack = 0.01 / max(band.shape)
    if not is_same_crs(band.crs, first.crs, band.transform):
        reason = "in another CRS"
    elif not np.allclose([mapping.a, mapping.b, mapping.d, mapping.e], [1, 0, 0, 1], 0, slack):
        reason = "with pixels of another size"
    elif np.abs(corner - corner.round()).max() > 0.01:
        reason = "shifted by part of a pixel"
    elif first.crs is None and first.transform.is_identity and band.shape != first.shape:
        reason = f"{band.shape} pixels against {first.shape}"
    else:
        return round(corner[0]), round(corner[1])
    raise InputError(
        f"{band.place} does not match {first.place}: it is on another grid, {reason}; "
        "warp them to one grid, as with gdalwarp"
    )


def stacked(
    bands: list[Band], nodata: list[float] | None, dtype: np.dtype | None = None
) -> xr.DataArray:
    """(time, y, x), without a coordinate for the time."""
    first = bands[0]
    check_units([band.units for band in bands], [band.place for band in bands])
    corners = np.array([_corner(band, first) for band in bands])
    origin = corners.min(axis=0)
    height, width = ((corners + [band.shape for band in bands]).max(axis=0) - origin).tolist()
    if height * width > _LARGEST_SPREAD * max(np.prod(band.shape) for band in bands):
        far = bands[np.abs(corners).sum(axis=1).argmax()].place
        raise InputError(f"{far} lies far from {first.place}: segment each site on its own")
    if dtype is None:
        least = np.float64 if any(band.offset for band in bands) else np.float32
        dtype = np.result_type(least, *{band.dtype for band in bands})
    layers = [
        _Layer(b.source, b.number, b.scale, b.offset, b.valid, b.nodata, *corner.tolist())
        for b, corner in zip(bands, corners - origin, strict=True)
    ]
    stack = _Stack(layers, (height, width), dtype, nodata)
    together = first.block[0] if len({band.source for band in bands}) == 1 else 1
    chunks = [
        min(n, size) for n, size in zip((together, *first.block[1:]), stack.shape, strict=True)
    ]
    for axis in (2, 1, 0):
        room = max(_CHUNK_BYTES // (int(np.prod(chunks)) * dtype.itemsize), 1)
        chunks[axis] = min(chunks[axis] * room, stack.shape[axis])
    meta = np.empty((0, 0, 0), dtype)
    values = da.from_array(stack, tuple(chunks), task_name("raster"), fancy=False, meta=meta)

    a, b, c, d, e, f = first.transform[:6]
    c = c + a * origin[1] + b * origin[0]
    f = f + d * origin[1] + e * origin[0]
    rows, columns = np.arange(height) + 0.5, np.arange(width) + 0.5
    centres: dict[str, Any] = {"y": f + e * rows, "x": c + a * columns}
    if b or d:  # a rotated grid has no axes of its own
        down = da.from_array(rows[:, None], (values.chunks[1], 1))
        across = da.from_array(columns, (values.chunks[2],))
        centres = {
            "xc": (("y", "x"), c + a * across + b * down),
            "yc": (("y", "x"), f + d * across + e * down),
        }
    array = xr.DataArray(values, centres, ("time", "y", "x"))
    array = array.rio.write_crs(first.crs) if first.crs else array
    array = array.rio.write_transform(rasterio.Affine(a, b, c, d, e, f))
    array.attrs = {"grid_mapping": "spatial_ref"} | ({"units": first.units} if first.units else {})
    if nodata is None and first.nodata is not None:
        array.attrs["nodata"] = first.nodata
    array.encoding = {}
    array.name = None
    return array
