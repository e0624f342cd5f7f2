"""The most affected series, found in one pass that keeps only the best of each chunk."""

from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from .._errors import InputError
from ..engine.source import flat_indices, regions
from ..inputs.panel import as_panel
from ..results.view import View

_FAN_IN = 16


class Leaders(NamedTuple):
    """One column a series."""

    score: np.ndarray
    flat: np.ndarray
    change: np.ndarray  # the one that it is shown for
    scale: np.ndarray
    means: np.ndarray

    def take(self, columns: np.ndarray) -> "Leaders":
        return Leaders(*(part[..., columns] for part in self))


def leaders(view: View, most: int) -> Leaders:
    """Each change gets its turn, so that a strong one cannot crowd out the others."""
    result = view.result
    scale = da.asarray(result["scale"].data).reshape(result["scale"].shape or (1,))
    means = da.asarray(result["segment_mean"].transpose("segment", ...).data)
    means = means.reshape(len(means), *scale.shape).rechunk((-1, *scale.chunks))
    lengths = np.diff(view.edges)
    scales, blocks = (a.to_delayed(optimize_graph=False) for a in (scale, means))
    parts: list[Any] = [
        dask.delayed(_of_chunk)(blocks[(0, *at)], scales[at], part, scale.shape, lengths, most)
        for at, part in regions(scale.chunks)
    ]
    while len(parts) > 1:
        groups = (parts[i : i + _FAN_IN] for i in range(0, len(parts), _FAN_IN))
        parts = [dask.delayed(_merged)(group, most) for group in groups]
    found: Leaders = parts[0].compute()
    if len(found.means) > 1:
        jumps = np.diff(found.means, axis=0)[found.change, np.arange(len(found.flat))]
        return found.take(np.lexsort((-found.score, jumps < 0, found.change)))
    return found


def _of_chunk(
    means: np.ndarray,
    scale: np.ndarray,
    part: tuple[slice, ...],
    shape: tuple[int, ...],
    lengths: np.ndarray,
    most: int,
) -> Leaders:
    flat = flat_indices(part, shape)
    means = means.reshape(len(means), -1)
    scale = scale.ravel()
    weight = np.sqrt(lengths[1:] * lengths[:-1] / (lengths[1:] + lengths[:-1]))
    sizes = np.nan_to_num(np.abs(np.diff(means, axis=0)) * weight[:, None] / scale)
    sizes = sizes if len(sizes) else np.zeros((1, len(scale)))
    every = Leaders(sizes.max(axis=0), flat, sizes.argmax(axis=0), scale, means)
    return _best(every.take(np.flatnonzero(np.isfinite(scale))), most)


def _merged(parts: list[Leaders], most: int) -> Leaders:
    return _best(Leaders(*(np.concatenate(p, axis=-1) for p in zip(*parts, strict=True))), most)


def _best(every: Leaders, most: int) -> Leaders:
    order = np.lexsort((every.flat, -every.score, every.change))
    change = every.change[order]
    turn = np.arange(len(order)) - np.searchsorted(change, change)
    return every.take(order[np.lexsort((every.flat[order], -every.score[order], turn))[:most]])


def observations(view: View, data: Any, flat: np.ndarray) -> np.ndarray:
    """(time, series), of the chosen series alone. Each band is a series."""
    labelled = isinstance(data, xr.DataArray | xr.Dataset) or view.dim in getattr(
        data, "columns", ()
    )
    dim = (
        view.dim
        if view.dim in getattr(data, "dims", [view.dim])
        else view.dim.removeprefix("input_")
    )
    array = as_panel(data, dim if labelled else None).array
    dims = (*view.band_dims, *view.series_dims)
    if set(array.dims[1:]) == set(dims):
        array = array.transpose(array.dims[0], *dims)
    shape = (len(view.labels), *(view.result.sizes[dim] for dim in dims))
    n_bands = len(view.band_names or [None])
    flat = (flat[:, None] + view.result["status"].size * np.arange(n_bands)).ravel()
    if array.shape != shape:
        raise InputError(
            f"data has the shape {array.shape}, but the result is of {shape}: pass the panel that "
            "was segmented"
        )
    if array.ndim == 1:
        return array.values[:, None].astype(np.float64)
    places = np.unravel_index(flat, shape[1:])
    columns = dask.compute(*(array.data[(slice(None), *at)] for at in zip(*places, strict=True)))
    values = np.column_stack(columns).astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)
