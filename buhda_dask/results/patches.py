"""Patches: pixels that share a side, and whose changes are one event.

A scene is taken some rows at a time, and patches that meet across the cuts are joined at the end.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import require
from ..forms import FORMS
from ..geo.pixels import Pixels
from .columns import in_band
from .contiguity import Changes, Nearness, components, layers_of
from .schema import labels_at
from .view import View, slabs_of

_PIXELS_AT_ONCE = 2**22
_FORM_NAMES = [form.name for form in FORMS.values()]


class _Rows(NamedTuple):
    """The pieces of patches in some rows."""

    sums: pd.DataFrame  # by piece and position: the pixels, their forms, jumps and strengths
    shapes: dict[int, list[Any]]  # in pixels
    rims: Changes  # the first and the last row


def patches(view: View, min_pixels: int = 1, within: int | None = None) -> Any:
    """Return a GeoDataFrame with a row for each patch."""
    geopandas, shapely = (require(name, "patches") for name in ("geopandas", "shapely"))
    maps = _maps(view)
    nearness = Nearness.of(view, within)
    pixels = Pixels(view.result["status"], view.result.attrs)
    parts = list(_all_rows(maps, pixels, min_pixels, nearness))
    sums = pd.concat([part.sums for part in parts]).reset_index()
    links = [
        nearness.links(above.rims.at(slice(None), 1), below.rims.at(slice(None), 0))
        for above, below in itertools.pairwise(parts)
    ]
    patch_of = components(links, sums["piece"].to_numpy().max(initial=-1) + 1)
    table = _table(sums.assign(patch=patch_of[sums["piece"]]), view.labels)
    table = table[table["pixels"] >= min_pixels]

    pieces: dict[int, list[Any]] = defaultdict(list)
    for part in parts:
        for piece, shapes in part.shapes.items():
            pieces[patch_of[piece]] += shapes
    outlines = [
        shapes[0] if len(shapes) == 1 else shapely.union_all(shapes).simplify(0)
        for shapes in map(pieces.__getitem__, table.index)
    ]
    geometry = (
        shapely.transform(np.array(outlines, object), pixels.to_crs)
        if pixels.is_placed
        else outlines
    )
    frame = geopandas.GeoDataFrame(table.reset_index(drop=True), geometry=geometry, crs=pixels.crs)
    return frame.rename_axis("patch")


def _maps(view: View) -> xr.Dataset:
    layers = layers_of(view, view.chosen_band(None))
    jumps = {
        name: in_band(view, layers["jump"], band) for name, band in view.jump_names("_").items()
    }
    others = ("position", "before", "kind", "form", "strength", "new")
    return xr.Dataset(jumps | {name: layers[name] for name in others if name in layers})


def _all_rows(
    maps: xr.Dataset, pixels: Pixels, min_pixels: int, nearness: Nearness
) -> Iterator[_Rows]:
    numbered = 0
    for top, rows in slabs_of(maps, pixels.plane.y, _PIXELS_AT_ONCE):
        position, before, kind = (rows[name].values for name in ("position", "before", "kind"))
        piece = nearness.pieces(position, before, kind)
        # A small piece is kept only at a cut, beyond which it may go on.
        is_kept = np.append(np.bincount(piece[piece >= 0]) >= min_pixels, False)
        is_kept[piece[:, [0, -1]]] = True
        is_changed = (piece >= 0) & is_kept[piece]
        piece = np.where(is_changed, piece + np.int32(numbered), np.int32(-1))
        numbered = max(numbered, piece.max() + 1)
        changes = Changes(np.where(is_changed, position, -1), before, kind, piece)
        yield _described(changes, rows.drop_vars(["before", "kind"]), top, pixels)


def _described(changes: Changes, rows: xr.Dataset, top: int, pixels: Pixels) -> _Rows:
    import rasterio.features
    import shapely.geometry

    cells = np.nonzero(changes.piece >= 0)
    sums = pd.DataFrame({name: values.values[cells] for name, values in rows.items()}).astype(float)
    forms = sums.pop("form")
    sums = sums.assign(**{f"form {form.name}": forms == code for code, form in FORMS.items()})
    sums = sums.assign(
        piece=changes.piece[cells], pixels=1, hectares=pixels.hectares(top + cells[1], cells[2])
    )
    shapes = defaultdict(list)
    shift = rasterio.Affine.translation(0, top)
    for piece in changes.piece:
        for shape, number in rasterio.features.shapes(piece, piece >= 0, transform=shift):
            shapes[int(number)].append(shapely.geometry.shape(shape))
    rims = changes.at(slice(None), [0, -1])
    return _Rows(sums.groupby(["piece", "position"]).sum(min_count=1), shapes, rims)


def _table(sums: pd.DataFrame, labels: np.ndarray) -> pd.DataFrame:
    """A patch's date is the median of its pixels', and its form the commonest."""
    sums = sums.drop(columns="piece").sort_values(["patch", "position"])
    by_patch = sums.groupby("patch")
    is_late = 2 * by_patch["pixels"].cumsum() >= by_patch["pixels"].transform("sum")
    median = sums[is_late].groupby("patch")["position"].first().astype(int)
    totals = by_patch.sum(min_count=1).drop(columns="position")
    counts = np.column_stack([totals.pop(f"form {name}") for name in _FORM_NAMES])
    table = pd.DataFrame(
        {
            "date": labels_at(labels, median.to_numpy()),
            "pixels": totals.pop("pixels"),
            "hectares": totals.pop("hectares").round(8),
            "form": np.array(_FORM_NAMES, object)[counts.argmax(axis=1)],
        }
    )
    means = totals.div(table["pixels"], axis=0)
    if "new" in means:  # of a watch: whether the patch has just appeared or grown
        means["new"] = means["new"] > 0
    return table.join(means).loc[median.sort_values(kind="stable").index]
