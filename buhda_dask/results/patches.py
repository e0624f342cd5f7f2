"""Patches: pixels that share a side, and whose changes are one event.

A scene is taken some rows at a time, and patches that meet across the cuts are joined at the end.
"""

import itertools
from collections import defaultdict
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
from ..inputs import times
from .assemble import labels_at
from .georeference import Plane, find_plane, placement
from .largest import Choice, band_index, check_band, largest
from .view import View

_PIXELS_AT_ONCE = 2**22
_EQUAL_AREA = 6933  # EPSG's
# Work at one site goes on for weeks, and the next year's work is another event.
_EVENT_YEARS = 0.25
_EVENT_STEPS = 8  # at most, and where the steps have no dates


class _Changes(NamedTuple):
    """Each is (layer, row, column). A pixel has a change in any number of layers."""

    position: np.ndarray  # -1 for none
    before: np.ndarray  # the step of the pixel's last value before it
    sign: np.ndarray
    piece: np.ndarray  # a number over the whole scene

    def at(self, *index: Any) -> "_Changes":
        return _Changes(*(part[index] for part in self))


class _Nearness(NamedTuple):
    """When the changes of two neighbours are one event."""

    within: int | None  # steps between their positions, if the user has said
    slack: int  # else, fewer steps than this lie between the gaps in which they happened

    def joins(self, one: _Changes, other: _Changes) -> np.ndarray:
        both = (one.position >= 0) & (other.position >= 0)
        if self.within is not None:
            return np.asarray(both & (abs(one.position - other.position) <= self.within))
        apart = np.maximum(one.before, other.before) - np.minimum(one.position, other.position)
        return np.asarray(both & (apart < self.slack) & (one.sign == other.sign))

    def links(self, one: _Changes, other: _Changes) -> np.ndarray:
        """Return (2, link): the pieces that are joined, from any layer to any."""
        pairs = [np.empty((2, 0), int)]
        for a, b in itertools.product(range(len(one.piece)), repeat=2):
            joined = self.joins(one.at(a), other.at(b))
            pairs.append(np.array([one.piece[a][joined], other.piece[b][joined]]))
        return np.hstack(pairs)


class _Rows(NamedTuple):
    """The pieces of patches in some rows."""

    sums: pd.DataFrame  # by piece and position: the pixels, and their jumps and strengths
    shapes: dict[int, list[Any]]  # in pixels
    rims: _Changes  # the first and the last row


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
    maps = _maps(view, choice).reset_coords(drop=True).transpose("ordinal", *plane)
    nearness = _Nearness(within, _slack(view.labels))
    parts = list(_all_rows(maps, view.labels, choice.min_pixels, nearness))
    sums = pd.concat([part.sums for part in parts]).reset_index()
    links = [
        nearness.links(above.rims.at(slice(None), 1), below.rims.at(slice(None), 0))
        for above, below in itertools.pairwise(parts)
    ]
    patch_of = _components(links, sums["piece"].to_numpy().max(initial=-1) + 1)
    table = _table(sums.assign(patch=patch_of[sums["piece"]]), view.labels)
    table = table[table["pixels"] >= choice.min_pixels]

    pieces: dict[int, list[Any]] = defaultdict(list)
    for part in parts:
        for piece, shapes in part.shapes.items():
            pieces[patch_of[piece]] += shapes
    outlines = [
        shapes[0] if len(shapes) == 1 else shapely.union_all(shapes).simplify(0)
        for shapes in map(pieces.__getitem__, table.index)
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


def _maps(view: View, choice: Choice) -> xr.Dataset:
    """Over `ordinal` and the scene: each pixel's largest change, or all of a watch's alerts."""
    if view.result.attrs.get("method") == "monitor":
        found = view.result
    else:
        found = largest(view, choice.sign, choice.band).expand_dims("ordinal")
    jump = found["jump"]
    jumps = {"jump": jump}
    if choice.band is not None:
        jumps = {"jump": jump.isel({view.band_dims[0]: band_index(view, choice.band)}, drop=True)}
    elif view.band_dims:
        names = view.band_names or []
        jumps = {
            f"jump_{n}": jump.isel({view.band_dims[0]: k}, drop=True) for k, n in enumerate(names)
        }
    check_band(choice, view.band_names)
    first = next(iter(jumps.values()))
    sign = (first > 0) * 2 - 1 if len(jumps) == 1 else xr.zeros_like(first)
    maps = found[[n for n in ("position", "time_before", "strength", "new") if n in found]]
    if choice.sign:
        maps["position"] = maps["position"].where(sign == (1 if choice.sign == "up" else -1), -1)
    return maps.assign(jumps).assign(sign=sign)


def _slack(labels: np.ndarray) -> int:
    """Return the steps over which one event may go on."""
    values = times.comparable(labels)
    if values is not None and (values.dtype.kind == "M" or times.is_cftime(values)):
        values = times.decimal_years(values)
    elif values is None or values.dtype.kind not in "iuf" or not 1000 <= values[0] < 2500:
        return _EVENT_STEPS
    return int(min(_EVENT_YEARS / np.median(np.diff(np.unique(values))), _EVENT_STEPS))


def _all_rows(
    maps: xr.Dataset, labels: np.ndarray, min_pixels: int, nearness: _Nearness
) -> Iterator[_Rows]:
    """Cut where the chunks are, so that none is computed twice."""
    position = maps["position"]
    n_layers, height, width = position.shape
    step = max(_PIXELS_AT_ONCE // (n_layers * width), 1)
    if position.chunks:
        step = max(step // max(position.chunks[1]), 1) * max(position.chunks[1])
    numbered = 0
    for top in range(0, height, step):
        rows = maps.isel({position.dims[1]: slice(top, top + step)}).compute()
        changes = _numbered_pieces(rows, labels, numbered, min_pixels, nearness)
        numbered = max(numbered, changes.piece.max() + 1)
        yield _described(changes, rows.drop_vars(["time_before", "sign"]), top)


def _components(links: list[np.ndarray], size: int) -> np.ndarray:
    first, second = np.hstack([np.empty((2, 0), int), *links])
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1] if size else first)


def _numbered_pieces(
    rows: xr.Dataset, labels: np.ndarray, numbered: int, min_pixels: int, nearness: _Nearness
) -> _Changes:
    position = rows["position"].values
    is_changed = position >= 0
    before = position - 1
    steps = pd.Series(np.arange(len(labels)), labels_at(labels, np.arange(len(labels))))
    steps = steps[~steps.index.duplicated(keep="last")]
    before[is_changed] = steps.reindex(rows["time_before"].values[is_changed], fill_value=-1)
    number = np.cumsum(is_changed, dtype=np.int32).reshape(position.shape) - 1
    changes = _Changes(position, before, rows["sign"].values, number)
    every, earlier, later = slice(None), slice(None, -1), slice(1, None)
    down = nearness.links(changes.at(every, earlier), changes.at(every, later))
    across = nearness.links(changes.at(every, every, earlier), changes.at(every, every, later))
    piece = np.full(position.shape, -1, np.int32)
    piece[is_changed] = _components([down, across], int(is_changed.sum()))
    for layer in range(1, len(piece)):  # a pixel counts once in a piece
        piece[layer][(piece[:layer] == piece[layer]).any(axis=0)] = -1
    is_changed = piece >= 0
    # A small piece is kept only at a cut, beyond which it may go on.
    is_kept = np.append(np.bincount(piece[is_changed]) >= min_pixels, False)
    is_kept[piece[:, [0, -1]]] = True
    is_changed &= is_kept[piece]
    return changes._replace(
        position=np.where(is_changed, position, -1),
        piece=np.where(is_changed, piece + np.int32(numbered), np.int32(-1)),
    )


def _described(changes: _Changes, rows: xr.Dataset, top: int) -> _Rows:
    import rasterio.features
    import shapely.geometry

    is_changed = changes.piece >= 0
    columns = {name: values.values[is_changed] for name, values in rows.items()}
    sums = pd.DataFrame(columns).astype(float).assign(piece=changes.piece[is_changed], pixels=1)
    shapes, shift = defaultdict(list), rasterio.Affine.translation(0, top)
    for piece in changes.piece:
        for shape, number in rasterio.features.shapes(piece, piece >= 0, transform=shift):
            shapes[int(number)].append(shapely.geometry.shape(shape))
    rims = changes.at(slice(None), [0, -1])
    return _Rows(sums.groupby(["piece", "position"]).sum(), shapes, rims)


def _table(sums: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """A patch's date is the median of its pixels'."""
    sums = sums.drop(columns="piece").sort_values(["patch", "position"])
    by_patch = sums.groupby("patch")
    is_late = 2 * by_patch["pixels"].cumsum() >= by_patch["pixels"].transform("sum")
    median = sums[is_late].groupby("patch")["position"].first().astype(int)
    totals = by_patch.sum().drop(columns="position")
    pixels = totals.pop("pixels")
    order = sorted(totals, key=lambda name: (name == "new", name == "strength"))
    means = totals[order].div(pixels, axis=0)
    if "new" in means:  # of a watch: whether the patch has just appeared or grown
        means["new"] = means["new"] > 0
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
