"""From a product's layers to the panel: a quality layer's gaps, and a normalised difference."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import IncompleteError, InputError, listed
from ..inputs.decoding import with_gaps
from ..inputs.times import spelled


def numbers_of(option: str, given: Any) -> list[float]:
    """One number or several, perhaps as text with commas."""
    words = given.split(",") if isinstance(given, str) else [] if given is None else given
    try:
        return [float(word) for word in (words if np.iterable(words) else [words])]
    except (TypeError, ValueError):
        raise InputError(f"{option} takes a number or a list of numbers, not {given!r}") from None


class QualityRule(NamedTuple):
    keep: tuple[float, ...] = ()  # if any, all other values reject
    drop_masks: tuple[int, ...] = ()  # a value rejects if it has every bit of one of these
    unknown: tuple[float, ...] = ()

    def rejects(self, quality: np.ndarray) -> np.ndarray:
        rejected = (quality != quality) | np.isin(quality, self.unknown)
        bits = np.where(rejected, 0, quality).astype(np.int64)
        rejected |= bits & sum(mask for mask in self.drop_masks if mask.bit_count() == 1) != 0
        for mask in (mask for mask in self.drop_masks if mask.bit_count() > 1):
            rejected |= bits & mask == mask
        return np.asarray(rejected | ~np.isin(quality, self.keep) if self.keep else rejected)


def quality_rule(keep: Any, drop_bits: Any) -> QualityRule | None:
    """Return the rule of `qa_keep` and `qa_drop_bits`, or None if neither is given."""
    values, bits = numbers_of("qa_keep", keep), numbers_of("qa_drop_bits", drop_bits)
    if not all(bit in range(53) for bit in bits):
        raise InputError("qa_drop_bits counts bits from 0, the lowest: give whole numbers below 53")
    masks = tuple(1 << int(bit) for bit in sorted(set(bits)))
    return QualityRule(tuple(values), masks) if values or bits else None


def on_finest_grid(layers: dict[str, xr.DataArray], dim: Hashable) -> list[xr.DataArray]:
    """And at the first layer's dates."""

    def pixel(layer: xr.DataArray) -> float:
        axes = [i for d, i in layer.indexes.items() if d != dim and i.dtype.kind == "f"]
        return min((abs(axis[1] - axis[0]) for axis in axes if len(axis) > 1), default=np.inf)

    first_name, first = next(iter(layers.items()))
    finest = min(layers.values(), key=pixel)
    if pixel(finest) < 0.99 * pixel(first) and finest.sizes[dim] == first.sizes[dim]:
        first = matched(first, finest, dim, first_name)
    return [first, *(matched(a, first, dim, name) for name, a in list(layers.items())[1:])]


def pooled_layers(layers: dict[str, xr.DataArray]) -> xr.DataArray:
    """Rasters, along `variable` if there are several."""
    arrays = on_finest_grid(layers, "time")
    if len(arrays) == 1:
        return arrays[0]
    pooled = xr.concat(arrays, "variable", coords="minimal", compat="override", join="override")
    return pooled.assign_coords(variable=list(layers)).transpose("time", "variable", ...)


def matched(layer: xr.DataArray, like: xr.DataArray, dim: Hashable, name: object) -> xr.DataArray:
    """At the other's dates and pixels. A coarser layer, as Sentinel-2's are, gives its nearest."""
    if not set(layer.dims) <= set(like.dims):
        raise InputError(f"{name} has the dimensions {listed(layer.dims)}, not {listed(like.dims)}")
    crs = [
        one.coords.get("spatial_ref") is not None and hasattr(one, "rio") and one.rio.crs
        for one in (layer, like)
    ]
    if all(crs) and not is_same_crs(crs[0], crs[1], layer.rio.transform()):
        raise InputError(f"{name} is in another CRS than the data: reproject it")
    for axis in layer.dims:
        ours, theirs = like.indexes.get(axis), layer.indexes.get(axis)
        if ours is None or theirs is None or ours.equals(theirs):
            if layer.sizes[axis] != like.sizes[axis]:
                raise InputError(
                    f"{name} has {layer.sizes[axis]} along {axis!r}, and the data "
                    f"{like.sizes[axis]}: give it one value for each"
                )
        elif axis == dim:
            layer = layer.isel({dim: _same_dates(theirs, ours, name)})
        elif ours.dtype.kind not in "iuf" or theirs.dtype.kind not in "iuf":
            layer = layer.isel({axis: _same_series(theirs, ours, name)})
        else:
            reach = np.abs(np.diff(theirs)).min(initial=np.inf) / 2 * 1.001
            if len(theirs) == 1 and hasattr(layer, "rio"):
                reach = abs(layer.rio.transform().a) / 2 * 1.001
            if (theirs.get_indexer(ours, method="nearest", tolerance=reach) < 0).all():
                raise InputError(f"{name} covers none of the data: it is of another site")
            layer = layer.reindex({axis: ours}, method="nearest", tolerance=reach)
    return layer


def is_same_crs(first: Any, second: Any, transform: Any) -> bool:
    """Whether they put a raster's corner in one place: HLS spells one UTM zone in several ways."""
    if first == second or not (first and second):
        return bool(first == second)
    from rasterio import warp

    try:
        (x,), (y,) = warp.transform(first, second, [transform.c], [transform.f])
    except Exception:  # GDAL's errors have no public class
        return False
    return bool(
        np.hypot(x - transform.c, y - transform.f) < np.hypot(transform.a, transform.d) / 100
    )


def _same_series(theirs: Any, ours: Any, name: object) -> list[int]:
    """By name. Either side may add a field to it, as "a" has in "a_flag" and "a ndvi"."""
    found = []
    for own in map(str, ours):
        fits = [k for k, other in enumerate(map(str, theirs)) if other == own] or [
            k
            for k, other in enumerate(map(str, theirs))
            if other.startswith((f"{own}_", f"{own} "))
            or other.endswith((f"_{own}", f" {own}"))
            or own.startswith(f"{other} ")
        ]
        if len(fits) != 1:
            raise InputError(
                f"{name} has no single column for the series {own!r} (it has {listed(theirs)}): "
                "name its columns as the data's are, or keep one column for all series"
            )
        found.append(fits[0])
    return found


def _same_dates(theirs: Any, ours: Any, name: object) -> np.ndarray:
    if ours.dtype.kind == theirs.dtype.kind == "M" and not ours.isin(theirs).all():
        ours, theirs = ours.normalize(), theirs.normalize()
    if not theirs.is_unique:
        raise InputError(f"{name} and the data have other scenes of one date: give one for each")
    found = theirs.get_indexer(ours)
    if (found < 0).any():
        raise IncompleteError(
            f"{name} has nothing for {spelled(ours[found < 0][0])}: add it, or leave that date out"
        )
    return np.asarray(found)


def screened(
    array: xr.DataArray, quality: xr.DataArray, dim: Hashable, name: object, rule: QualityRule
) -> xr.DataArray:
    """A layer that lacks a dimension of the data, such as time, holds all along it."""
    # Writers mark 0 as nodata by default, though in most layers it means "no flag is set".
    marks = np.ravel(quality.attrs.get("nodata", ())).tolist()
    rule = rule._replace(unknown=tuple(mark for mark in marks if mark and mark not in rule.keep))
    if quality.sizes.get("series") == 1:
        own = quality["series"].item()
        if array.sizes.get("series", 1) == 1 or own not in array["series"].values:
            quality = quality.isel(series=0, drop=True)
    quality = matched(quality, array, dim, name)
    layer = quality.variable.chunk({d: n for d, n in array.chunksizes.items() if d in quality.dims})
    gaps = xr.apply_ufunc(rule.rejects, layer, dask="parallelized", output_dtypes=[bool])
    return with_gaps(array, gaps if array.chunks else gaps.compute())


def _ratio(a: np.ndarray, b: np.ndarray, dtype: np.dtype, of_reflectances: bool) -> np.ndarray:
    a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
    # A negative reflectance is an error of the atmospheric correction, and makes any ratio.
    is_void = (a + b == 0) | ((a < 0) | (b < 0) if of_reflectances else False)
    return np.asarray((a - b) / np.where(is_void, np.nan, a + b), dtype)


def difference_over_sum(
    a: xr.DataArray, b: xr.DataArray, *, of_reflectances: bool = False
) -> xr.DataArray:
    """Return (a - b) / (a + b) lazily, for two layers on one grid."""
    dtype = np.result_type(a.dtype, b.dtype, np.float32)
    other = b.variable.chunk({d: n for d, n in a.chunksizes.items() if d in b.dims})
    values = xr.apply_ufunc(
        _ratio,
        a.variable,
        other,
        kwargs={"dtype": dtype, "of_reflectances": of_reflectances},
        dask="parallelized",
        output_dtypes=[dtype],
    )
    attrs = {key: a.attrs[key] for key in ("grid_mapping", "crs") if key in a.attrs}
    return xr.DataArray(values.data, a.coords, values.dims, "normalized_difference", attrs)
