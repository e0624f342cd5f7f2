"""Patches: pixels that share a side, and whose largest changes are close in time.

A scene is taken some rows at a time, and patches that meet across the cuts are joined at the end.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from .._errors import InputError, listed, require
from .assemble import labels_at
from .georeference import Plane, find_plane, placement
from .largest import Choice, band_index, largest
from .view import View

_PIXELS_AT_ONCE = 2**22
_EQUAL_AREA = 6933  # EPSG's


class _Rows(NamedTuple):
    """The pieces of patches in some rows. They are numbered over the whole scene."""

    sums: pd.DataFrame  # by piece and position: the pixels, and their jumps and strengths
    shapes: dict[int, Any]  # in pixels
    rims: np.ndarray  # (first and last row; piece and position; column), -1 without a change


def plane_for_patches(image: xr.DataArray) -> Plane:
    plane = find_plane(image)
    if plane is None or image.ndim != 2:
        raise InputError(
            f"patches need a map over y and x alone, not ({listed(image.dims)}): select one, or "
            "let the variables change together with bands (--bands)"
        )
    return plane


def patches(view: View, choice: Choice, within: int | None) -> Any:
    geopandas, shapely = (require(name, "patches") for name in ("geopandas", "shapely"))
    plane, status = plane_for_patches(view.result["status"]), view.result["status"]
    found = largest(view, choice.sign, choice.band)
    maps = found[[name for name in ("position", "strength") if name in found]].assign(
        _jumps(view, found, choice)
    )
    maps = maps.reset_coords(drop=True).transpose(*plane)
    parts = list(_all_rows(maps, choice.min_pixels, np.inf if within is None else within))
    sums = pd.concat([part.sums for part in parts]).reset_index()
    patch_of = _joined(
        parts, np.inf if within is None else within, sums["piece"].to_numpy().max(initial=-1) + 1
    )
    table = _table(sums.assign(patch=patch_of[sums["piece"]]), view.labels)
    table = table[table["pixels"] >= choice.min_pixels]

    shapes = pd.Series(
        {k: shape for part in parts for k, shape in part.shapes.items()}, dtype=object
    )
    pieces = shapes.groupby(patch_of[shapes.index.astype(int)]).agg(list)
    outlines = [
        own[0] if len(own) == 1 else shapely.union_all(own).simplify(0)
        for own in pieces[table.index]
    ]
    place = placement(status, view.result.attrs)
    geometry = geopandas.GeoSeries(outlines)
    if "transform" in place:
        geometry = geometry.affine_transform(place["transform"].to_shapely())
    frame = geopandas.GeoDataFrame(
        table.reset_index(drop=True), geometry=geometry, crs=place["crs"] and place["crs"].to_wkt()
    )
    frame.insert(2, "hectares", _hectares(frame) if "transform" in place else np.nan)
    return frame.rename_axis("patch")


def _jumps(view: View, found: xr.Dataset, choice: Choice) -> dict[str, xr.Variable]:
    jump = found["jump"]
    if choice.band is not None:
        return {"jump": jump.variable[band_index(view, choice.band)]}
    if view.band_dims:
        return {f"jump_{own[view.band_dims[0]].values}": own.variable for own in jump}
    return {"jump": jump.variable}


def _all_rows(maps: xr.Dataset, min_pixels: int, within: float) -> Iterator[_Rows]:
    """Cut where the chunks are, so that none is computed twice."""
    position = maps["position"]
    height, width = position.shape
    step = max(_PIXELS_AT_ONCE // width, 1)
    if position.chunks:
        step = max(step // max(position.chunks[0]), 1) * max(position.chunks[0])
    numbered = 0
    for top in range(0, height, step):
        rows = maps.isel({position.dims[0]: slice(top, top + step)}).compute()
        part = _pieces(rows, top, numbered, min_pixels, within)
        numbered = max(numbered, max(part.shapes, default=-1) + 1)
        yield part


def _touch(one: np.ndarray, other: np.ndarray, within: float) -> np.ndarray:
    return np.asarray((one >= 0) & (other >= 0) & (abs(one - other) <= within))


def _components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return np.asarray(connected_components(links, directed=False)[1] if size else first)


def _pieces(rows: xr.Dataset, top: int, numbered: int, min_pixels: int, within: float) -> _Rows:
    import rasterio.features
    import shapely.geometry

    position = rows["position"].values
    is_changed = position >= 0
    number = np.cumsum(is_changed, dtype=np.int32).reshape(position.shape) - 1
    down = _touch(position[1:], position[:-1], within)
    across = _touch(position[:, 1:], position[:, :-1], within)
    first = np.append(number[1:][down], number[:, 1:][across])
    second = np.append(number[:-1][down], number[:, :-1][across])
    piece = np.full(position.shape, -1, np.int32)
    piece[is_changed] = _components(first, second, int(is_changed.sum()))
    # A small piece is kept only at a cut, beyond which it may go on.
    is_kept = np.append(np.bincount(piece[is_changed]) >= min_pixels, False)
    is_kept[piece[[0, -1]]] = True
    is_changed &= is_kept[piece]
    piece = np.where(is_changed, piece + np.int32(numbered), np.int32(-1))
    columns = {name: values.values[is_changed] for name, values in rows.items()}
    sums = pd.DataFrame(columns).astype(float).assign(piece=piece[is_changed], pixels=1)
    traced = rasterio.features.shapes(
        piece, is_changed, transform=rasterio.Affine.translation(0, top)
    )
    shapes = {int(k): shapely.geometry.shape(shape) for shape, k in traced}
    rims = np.stack([piece[[0, -1]], position[[0, -1]]], axis=1)
    return _Rows(sums.groupby(["piece", "position"]).sum(), shapes, rims)


def _joined(parts: list[_Rows], within: float, n_pieces: int) -> np.ndarray:
    """Each piece's patch."""
    rims = np.array([part.rims for part in parts])
    above, below = rims[:-1, 1], rims[1:, 0]
    meet = _touch(above[:, 1], below[:, 1], within)
    return _components(above[:, 0][meet], below[:, 0][meet], n_pieces)


def _table(sums: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """A patch's date is the median of its pixels'."""
    sums = sums.drop(columns="piece").sort_values(["patch", "position"])
    by_patch = sums.groupby("patch")
    is_late = 2 * by_patch["pixels"].cumsum() >= by_patch["pixels"].transform("sum")
    median = sums[is_late].groupby("patch")["position"].first().astype(int)
    totals = by_patch.sum().drop(columns="position")
    pixels = totals.pop("pixels")
    means = totals[sorted(totals, key=lambda name: name == "strength")].div(pixels, axis=0)
    table = pd.DataFrame({"date": labels_at(labels, median.to_numpy()), "pixels": pixels}).join(
        means
    )
    return table.loc[median.sort_values(kind="stable").index]


def _hectares(frame: Any) -> np.ndarray:
    """By the grid's own measure, unless its projection distorts that by over 1%."""
    if frame.crs is None or frame.empty:
        return np.full(len(frame), np.nan)
    is_on_earth = frame.crs.is_projected or frame.crs.is_geographic
    true = frame.to_crs(_EQUAL_AREA).area.to_numpy() if is_on_earth else np.nan
    if frame.crs.is_geographic:
        return np.asarray(true / 1e4)
    nominal = frame.area.to_numpy() * frame.crs.axis_info[0].unit_conversion_factor ** 2
    return np.where(abs(nominal / true - 1) > 0.01, true, nominal) / 1e4


def in_large_patches(position: xr.DataArray, min_pixels: int) -> xr.DataArray:
    """Lazily: a patch that is large enough shows so within that many pixels of each of its own."""
    plane_for_patches(position)
    is_changed = da.asarray(position.data) >= 0
    depth = tuple(min(min_pixels - 1, size) for size in position.shape)
    large = is_changed.map_overlap(partial(_is_large, least=min_pixels), depth, "none", dtype=bool)
    return position.copy(data=large)


def _is_large(is_changed: np.ndarray, least: int) -> np.ndarray:
    labels, _ = ndimage.label(is_changed)
    return np.asarray(is_changed & (np.bincount(labels.ravel(), minlength=1)[labels] >= least))
