"""Polygons as labels on a map's pixels. A pixel is in the last polygon that holds its centre."""

import sys
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed, require
from .georeference import find_plane
from .pixels import Pixels

_SIDE = 2048  # of a chunk of labels, where the map has no chunks
_PIECES = 200  # into which the polygons' extent is cut, so that long edges bend when reprojected


class Labels(NamedTuple):
    title: str
    names: np.ndarray  # by code
    codes: Any  # for each series; -1 for one without a label


def are_polygons(value: Any) -> bool:
    geopandas = sys.modules.get("geopandas")
    return geopandas is not None and isinstance(value, geopandas.GeoDataFrame | geopandas.GeoSeries)


def name_column(polygons: Any) -> Any:
    """Return the column that names the polygons: the only one, or that called name; or None."""
    columns = [name for name in getattr(polygons, "columns", ()) if name != polygons.geometry.name]
    named = columns if len(columns) == 1 else [c for c in columns if str(c).lower() == "name"]
    return named[0] if named else None


def _names_of(polygons: Any) -> pd.Index:
    """The index names the polygons, unless it merely counts them and a column does."""
    is_counting = polygons.index.name is None and polygons.index.dtype.kind in "iu"
    column = name_column(polygons) if is_counting else None
    return pd.Index(polygons.index if column is None else polygons[column])


def burn(polygons: Any, image: xr.DataArray, attrs: dict[Any, Any], option: str) -> Labels:
    """Return a GeoDataFrame's codes as a lazy map like `image`. Each name has one code."""
    shapely = require("shapely", "patches")
    if find_plane(image) is None:
        raise InputError(
            f"polygons ({option}) need the dimensions y and x, not ({listed(image.dims)})"
        )
    pixels = Pixels(image, attrs)
    if not pixels.is_placed or (pixels.crs is None) != (polygons.crs is None):
        lacking = (
            "the polygons have" if pixels.is_placed and polygons.crs is None else "the data has"
        )
        raise InputError(
            f"{option} holds polygons, but {lacking} no CRS or coordinates: give them with "
            "set_crs for polygons, or rio.write_crs for data"
        )
    if len(others := set(polygons.geom_type.dropna()) - {"Polygon", "MultiPolygon"}):
        raise InputError(f"{option} must hold polygons, not {listed(others)}: buffer them first")
    index = _names_of(polygons)
    codes, names = pd.factorize(index, sort=True)
    shapes, codes = _in_pixels(polygons.geometry, codes, pixels)
    if not shapely.intersects(
        shapely.envelope(shapes), shapely.box(0, 0, *pixels.shape[::-1])
    ).any():
        raise InputError(f"none of the polygons of {option} lies on the data: check both CRSs")
    chunks = tuple(image.chunksizes.get(dim, _SIDE) for dim in pixels.plane)
    layout = da.empty(pixels.shape, chunks=chunks, dtype=np.int32)
    tree = shapely.STRtree(shapes)
    starts = [np.cumsum((0, *sizes)) for sizes in layout.chunks]
    blocks = np.empty(layout.numblocks, object)
    for i, j in np.ndindex(layout.numblocks):
        (top, bottom) = starts[0][i : i + 2]
        (left, right) = starts[1][j : j + 2]
        near = np.sort(tree.query(shapely.box(left, top, right, bottom)))
        shape = int(bottom - top), int(right - left)
        burnt = dask.delayed(_burnt)(shapely.to_wkb(shapes[near]), codes[near], left, top, shape)
        blocks[i, j] = da.from_delayed(burnt, shape, np.int32)
    return Labels(
        str(index.name or "group"),
        np.asarray(names),
        xr.DataArray(da.block(blocks.tolist()), dims=pixels.plane),
    )


def _in_pixels(geometry: Any, codes: np.ndarray, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """Return the shapes in the map's columns and rows, and their codes."""
    import shapely

    is_kept = (codes >= 0) & ~geometry.is_empty & geometry.notna()
    geometry = geometry[is_kept]
    codes = codes[is_kept]
    if len(geometry):
        geometry = geometry.segmentize(
            np.ptp(geometry.total_bounds.reshape(2, 2), axis=0).max() / _PIECES
        )
    geometry = geometry if pixels.crs is None else geometry.to_crs(pixels.crs)
    shapes = geometry.to_numpy()
    if pixels.crs is not None and pixels.crs.is_geographic:  # the map's longitudes may pass 180°
        shapes = np.column_stack([geometry.translate(turn) for turn in (-360, 0, 360)]).ravel()
        codes = codes.repeat(3)
    is_finite = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    return shapely.transform(shapes[is_finite], pixels.from_crs), codes[is_finite]


def _burnt(
    wkb: np.ndarray, codes: np.ndarray, left: int, top: int, shape: tuple[int, int]
) -> np.ndarray:
    import rasterio.features
    import shapely

    out = np.full(shape, -1, np.int32)
    if len(codes):
        pairs = zip(shapely.from_wkb(wkb), codes.tolist(), strict=True)
        rasterio.features.rasterize(
            pairs, out=out, transform=rasterio.Affine.translation(left, top)
        )
    return out
