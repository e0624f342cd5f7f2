"""From a product's layers to the panel: a quality layer's gaps, and a normalised difference."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError, listed
from ..inputs.decoding import with_gaps
from ..inputs.times import spelled


def numbers_of(option: str, given: Any) -> list[float]:
    """One number or several, perhaps as text with commas."""
    words = given.split(",") if isinstance(given, str) else [] if given is None else given
    try:
        return [float(word) for word in (words if np.iterable(words) else [words])]
    except (TypeError, ValueError):
        raise InputError(f"{option} takes a number or a list of numbers, not {given!r}") from None


def check_quality_rule(qa: Any, keep: Sequence[float], bits: Sequence[float]) -> None:
    if (qa is None) == bool(keep or bits):
        raise InputError(
            "qa (--qa) names the quality layer, and qa_keep (--qa-keep) or qa_drop_bits "
            "(--qa-drop-bits) says what it accepts: give both"
        )
    if not all(bit in range(53) for bit in bits):
        raise InputError("qa_drop_bits counts bits from 0, the lowest: give whole numbers below 53")


def matched(layer: xr.DataArray, like: xr.DataArray, dim: Hashable, name: object) -> xr.DataArray:
    """At the other's dates and pixels. A coarser layer, as Sentinel-2's are, gives its nearest."""
    if not set(layer.dims) <= set(like.dims):
        raise InputError(f"{name} has the dimensions {listed(layer.dims)}, not {listed(like.dims)}")
    crs = [
        one.coords.get("spatial_ref") is not None and hasattr(one, "rio") and one.rio.crs
        for one in (layer, like)
    ]
    if all(crs) and crs[0] != crs[1]:
        raise InputError(f"{name} is in another CRS than the data: reproject it")
    for axis in layer.dims:
        ours, theirs = like.indexes.get(axis), layer.indexes.get(axis)
        if ours is None or theirs is None or ours.equals(theirs):
            if layer.sizes[axis] != like.sizes[axis]:
                raise InputError(f"{name} differs from the data in the length of {axis!r}")
        elif axis == dim:
            layer = layer.isel({dim: _same_dates(theirs, ours, name)})
        else:
            reach = np.abs(np.diff(theirs)).min(initial=np.inf) / 2 * 1.001
            if (theirs.get_indexer(ours, method="nearest", tolerance=reach) < 0).all():
                raise InputError(f"{name} covers none of the data: it is of another site")
            layer = layer.reindex({axis: ours}, method="nearest", tolerance=reach)
    return layer


def _same_dates(theirs: Any, ours: Any, name: object) -> np.ndarray:
    if ours.dtype.kind == theirs.dtype.kind == "M" and not ours.isin(theirs).all():
        ours, theirs = ours.normalize(), theirs.normalize()
    if not theirs.is_unique:
        raise InputError(f"{name} and the data have other scenes of one date: give one for each")
    found = theirs.get_indexer(ours)
    if (found < 0).any():
        raise InputError(
            f"{name} has nothing for {spelled(ours[found < 0][0])}: add it, or leave that date out"
        )
    return np.asarray(found)


def _rejects(quality: np.ndarray, keep: Sequence[float], bits: int) -> np.ndarray:
    known = quality == quality
    rejected = ~known | (np.where(known, quality, 0).astype(np.int64) & bits != 0)
    return np.asarray(rejected | ~np.isin(quality, keep) if keep else rejected)


def screened(
    array: xr.DataArray, quality: xr.DataArray, keep: Sequence[float], bits: Sequence[float]
) -> xr.DataArray:
    rule = {"keep": keep, "bits": sum(1 << int(bit) for bit in set(bits))}
    layer = quality.variable.chunk({d: n for d, n in array.chunksizes.items() if d in quality.dims})
    gaps = xr.apply_ufunc(_rejects, layer, kwargs=rule, dask="parallelized", output_dtypes=[bool])
    return with_gaps(array, gaps)


def _ratio(a: np.ndarray, b: np.ndarray, dtype: np.dtype) -> np.ndarray:
    a, b = a.astype(dtype, copy=False), b.astype(dtype, copy=False)
    return np.asarray((a - b) / np.where(a + b == 0, np.nan, a + b), dtype)


def difference_over_sum(a: xr.DataArray, b: xr.DataArray) -> xr.DataArray:
    dtype = np.result_type(a.dtype, b.dtype, np.float32)
    other = b.variable.chunk({d: n for d, n in a.chunksizes.items() if d in b.dims})
    values = xr.apply_ufunc(
        _ratio,
        a.variable,
        other,
        kwargs={"dtype": dtype},
        dask="parallelized",
        output_dtypes=[dtype],
    )
    attrs = {key: a.attrs[key] for key in ("grid_mapping", "crs") if key in a.attrs}
    return xr.DataArray(values.data, a.coords, values.dims, "normalized_difference", attrs)
