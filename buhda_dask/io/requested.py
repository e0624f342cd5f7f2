"""The layers that were asked for: variables, bands or an index, screened by a quality layer."""

import contextlib
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import InputError, UnknownNameError, listed, note
from ..inputs.times import choose_dim
from .joining import FILE_NUMBER
from .layers import (
    QualityRule,
    difference_over_sum,
    on_finest_grid,
    pooled_layers,
    screened,
)
from .names import chosen_names
from .places import Place
from .precedent import Precedent
from .products.facts import COMMON_NAMES, INDICES, PRODUCTS, STAC_NAMES
from .products.files import Scene, scenes_among, split_name
from .products.loose import without_offset
from .sources import Files, Layout
from .stacking import stacked_files


class Wanted(NamedTuple):
    """The options of `open_panel` that choose and screen the layers."""

    names: list[str]
    is_ratio: bool  # the normalised difference of the two names
    is_index: bool  # which was asked for by its own name
    nodata: list[float]
    quality: str | None  # a layer inside the files
    quality_files: list[Place]
    rule: QualityRule | None
    boa_offset: str | None


def open_joined(places: list[Place], wanted: Wanted, layout: Layout) -> xr.DataArray:
    """Open what is wanted from files that follow each other in time."""
    if (known := _known_scenes(places, wanted, layout)) is not None:
        return _from_product(*known, wanted, layout)
    return _from_files(places, wanted, layout)


def open_stacked(
    groups: list[list[Place]], wanted: Wanted, layout: Layout, stack: str
) -> xr.DataArray:
    """Each group's files are joined in time. As many quality files as groups pair with them."""
    is_paired = len(wanted.quality_files) == len(groups)
    arrays = []
    for k, places in enumerate(groups):
        own = wanted._replace(quality_files=[wanted.quality_files[k]]) if is_paired else wanted
        array = _from_files(places, own, layout)
        arrays.append(
            array.rename({FILE_NUMBER: "run"})
            if FILE_NUMBER in array.coords and "run" not in array.coords
            else array
        )
    firsts = [places[0] for places in groups]
    runs = [np.asarray(array.coords.get("run", ())) for array in arrays]
    for own_runs, place in zip(runs, firsts, strict=True):
        if len(groups[0]) > 1 and not np.array_equal(own_runs, runs[0]):
            raise InputError(
                f"the runs of {place} and of {firsts[0]} differ in length: cut them alike"
            )
    return stacked_files(arrays, firsts, choose_dim(arrays[0], layout.dim), stack)


def _known_scenes(
    places: list[Place], wanted: Wanted, layout: Layout
) -> tuple[str, list[Scene], list[str]] | None:
    """The product, its scenes and the bands to read; None unless those are what is asked for."""
    found = scenes_among(places)
    names = [part.strip() for name in wanted.names for part in name.split(",")]
    names = [name.lower() if name.lower() in COMMON_NAMES else name for name in names]
    if len(found) > 1 and set(names) & set(COMMON_NAMES):
        raise InputError(
            f"the files are of several products ({listed(found)}), which differ in their grids "
            "and bands: narrow the glob to one. HLS has both satellites on one grid"
        )
    if len(found) != 1 or layout.group is not None or any(layout.spelling):
        return None
    ((title, scenes),) = found.items()
    quality = next(product.quality for product in PRODUCTS if product.title == title)
    layers = {layer.lower(): layer for scene in scenes for layer in scene.files}
    if not names:
        bands = [layer for layer in layers.values() if layer != quality]
        if len(bands) > 1 and not layout.exclude:
            raise InputError(
                f"these are {title} scenes, with the layers {listed(sorted(layers.values()))}: "
                f"choose --index (index=) from {listed(INDICES)}, or --var (var=) from those "
                f"layers or {listed(COMMON_NAMES)}"
            )
        n_files = sum(len(sizes) for scene in scenes for sizes in scene.files.values())
        names = bands if layout.exclude or n_files == len(places) else []
    names = [layers.get(name.lower(), name) for name in names]
    names = chosen_names(names, [], layout.exclude, places[0]) if names else names
    due = {layer.lower() for layer in layout.precedent.metres} if layout.precedent else set()
    is_known = all(n in COMMON_NAMES or split_name(n)[0].lower() in {*layers, *due} for n in names)
    is_known &= split_name(wanted.quality or quality)[0].lower() == quality.lower()
    return (title, scenes, names) if names and is_known and quality not in names else None


def _from_product(
    title: str, scenes: list[Scene], names: list[str], wanted: Wanted, layout: Layout
) -> xr.DataArray:
    """A common name gives reflectance, screened. A band's own name gives it as it is stored."""
    from .products.reading import Scenes

    product = next(product for product in PRODUCTS if product.title == title)
    is_common = bool(set(names) & set(COMMON_NAMES))
    precedent = layout.precedent or Precedent()
    source = Scenes(
        product, scenes, names, is_common or wanted.is_ratio, precedent, wanted.boa_offset
    )
    layers = {name: source.open(name, wanted.nodata) for name in names}
    if wanted.is_ratio:
        array = difference_over_sum(*on_finest_grid(layers, "time"), of_reflectances=True)
    else:
        array = pooled_layers(layers).rename(names[0] if is_common and len(names) == 1 else None)
    is_asked = wanted.rule or wanted.quality or wanted.quality_files
    rule = wanted.rule or product.rule if is_asked or (is_common and source.has_quality) else None
    if rule is not None:
        name = wanted.quality if split_name(wanted.quality or "")[1] else None
        quality = (
            Files(wanted.quality_files, layout).open_quality(None)
            if wanted.quality_files
            else source.open(name or product.quality, None)
        )
        array = screened(array, quality, "time", product.quality, rule)
    source.report(rule)
    return array


def _from_files(places: list[Place], wanted: Wanted, layout: Layout) -> xr.DataArray:
    if (wanted.rule is None) == bool(wanted.quality or wanted.quality_files):
        raise InputError(
            "qa (--qa) names the quality layer, and qa_keep (--qa-keep) or qa_drop_bits "
            "(--qa-drop-bits) says what it accepts: give both"
        )
    files = Files(places, layout)
    if wanted.is_ratio:
        layers = {name: _layer(files, name, wanted) for name in wanted.names}
        if files.kind == "table":
            layers = {name: _without_own_name(layer, name) for name, layer in layers.items()}
        dim = choose_dim(layers[wanted.names[0]], layout.dim)
        if wanted.is_index or wanted.boa_offset:
            layers = without_offset(layers, dim, wanted.boa_offset, layout.precedent or Precedent())
        array = difference_over_sum(*on_finest_grid(layers, dim), of_reflectances=wanted.is_index)
        if wanted.is_index and wanted.rule is None and files.kind != "table":
            wanted = _with_known_quality(files, wanted)
    else:
        array = files.open(wanted.names, wanted.nodata, wanted.quality)
    if wanted.rule is None:
        return array
    source = Files(wanted.quality_files, layout) if wanted.quality_files else files
    name = wanted.quality or wanted.quality_files[0].name
    quality = source.open_quality(wanted.quality)
    return screened(array, quality, choose_dim(array, layout.dim), name, wanted.rule)


def _layer(files: Files, name: str, wanted: Wanted) -> xr.DataArray:
    """An index also finds a band under STAC's name for it."""
    try:
        return files.open([name], wanted.nodata, wanted.quality)
    except UnknownNameError:
        others = [stac for stac, common in STAC_NAMES.items() if common == name and wanted.is_index]
        if not others:
            raise
        return files.open(others, wanted.nodata, wanted.quality)


def _with_known_quality(files: Files, wanted: Wanted) -> Wanted:
    """A layer that has the name of a product's quality layer screens by that product's rule."""
    for product in PRODUCTS:
        for name in (product.quality, product.quality.lower()):
            with contextlib.suppress(UnknownNameError):
                files.open_quality(name)
                note(f"{name} drops {product.rejected}")
                return wanted._replace(quality=name, rule=product.rule)
    return wanted


def _without_own_name(layer: xr.DataArray, name: str) -> xr.DataArray:
    """A table's one column, or its columns of one field, to be matched with another field's."""
    if layer.sizes["series"] == 1:
        return layer.isel(series=0, drop=True)
    names = [str(own).removeprefix(f"{name} ") for own in layer["series"].values]
    return layer.assign_coords(series=np.array(names, object))
