"""New values on a watch's grid. A map is cut or padded to it, and a new name is a new series."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import IncompleteError, InputError, listed, note
from ..engine.source import Array
from ..geo.georeference import find_plane, mapping_of
from .dataset import (
    BAND,
    TERM,
    as_watch,
    frame_of,
    grid_shape,
    sample_of,
    series_dims,
    state_of,
)
from .filtering import vague_state
from .history import USUAL_REDNESS
from .ledger import ledger_of, renumbered, with_ledger
from .state import Rows

_SLACK = 0.01  # of a pixel


def value_dims(watch: xr.Dataset) -> tuple[Hashable, ...]:
    """Those of one date's values: the bands', if any, and the series'."""
    bands = (watch.attrs["bands"],) if "bands" in watch.attrs else ()
    return (*bands, *series_dims(watch))


def _is_axis(watch: xr.Dataset, dim: Hashable) -> bool:
    """Whether the labels along it are places, and not names."""
    is_of_a_map = dim in (find_plane(watch["status"]) or ())
    return watch[dim].dtype.kind in ("iuf" if is_of_a_map else "f")


def on_grid(array: xr.DataArray, watch: xr.Dataset) -> Array:
    """Return (time, …) values as (time, band, series…), with gaps where they do not reach."""
    dims = value_dims(watch)
    if set(array.dims[1:]) != set(dims):
        raise _another_grid(f"has the dimensions {listed(array.dims[1:])}, and not {listed(dims)}")
    array = array.transpose(array.dims[0], *dims)
    _check_crs(array, watch)
    for dim in dims:
        if dim in array.indexes and dim in watch.indexes:
            array = _along(array, watch, dim)
        elif array.sizes[dim] != watch.sizes[dim]:
            raise _another_grid(f"has {array.sizes[dim]} values of {dim!r}, not {watch.sizes[dim]}")
    values: Array = array.data if "bands" in watch.attrs else array.data[:, None]
    return values if series_dims(watch) else values[..., None]


def _along(array: xr.DataArray, watch: xr.Dataset, dim: Hashable) -> xr.DataArray:
    wanted = watch.indexes[dim]
    given = array.indexes[dim]
    if wanted.equals(given):
        return array
    if not (wanted.is_unique and given.is_unique):
        raise _another_grid(f"has other labels along {dim!r}, where some occur twice")
    if dim == watch.attrs.get("bands"):
        if len(lacking := wanted.difference(given)):
            raise IncompleteError(f"the new data lacks the bands {listed(lacking)}: give all")
        return array.sel({dim: wanted})
    is_axis = _is_axis(watch, dim) and len(wanted) > 1
    found = _on_lattice(wanted, given, dim) if is_axis else wanted.get_indexer(given)
    if not (inside := np.flatnonzero(found >= 0)).size:
        raise _another_grid(f"lies outside the watch, at {dim} = {given[0]}")
    array = array.isel({dim: slice(inside[0], inside[-1] + 1) if is_axis else inside})
    return array.assign_coords({dim: wanted[found[inside]]}).reindex({dim: wanted})


def _on_lattice(wanted: pd.Index, given: pd.Index, dim: Hashable) -> np.ndarray:
    """Return each given pixel's index among the wanted, or -1 if it lies beyond their ends."""
    if given.dtype.kind not in "iuf":
        raise _another_grid(f"has {dim} = {given[0]}, which is no number")
    order = wanted.argsort()
    ascending, places = wanted[order].astype(float), given.astype(float)
    pixel = np.diff(ascending).min()
    found = ascending.get_indexer(places, method="nearest", tolerance=_SLACK * pixel)
    is_beyond = (places < ascending[0] - pixel / 2) | (places > ascending[-1] + pixel / 2)
    if (is_between := (found < 0) & ~is_beyond).any():
        raise _another_grid(f"has {dim} = {given[is_between][0]}, which the watch has not")
    if (abs(np.diff(found[~is_beyond])) != 1).any():
        raise _another_grid(f"has other steps of {dim!r}")
    return np.where(is_beyond, -1, order[found])


def _check_crs(array: xr.DataArray, watch: xr.Dataset) -> None:
    """Two CRS are the same if they put a pixel in one place: HLS spells a UTM zone in two ways."""
    ours, theirs = _wkt(watch["status"]), _wkt(array)
    plane = find_plane(array)
    if ours == theirs or not (ours and theirs and plane):
        return
    try:
        import pyproj
    except ImportError:
        return
    x, y = array[plane.x].values, array[plane.y].values
    moved = pyproj.Transformer.from_crs(theirs, ours, always_xy=True).transform(x[0], y[0])
    pixel = abs(np.diff(watch[plane.x].values)).min(initial=np.inf)
    if not np.hypot(moved[0] - x[0], moved[1] - y[0]) < _SLACK * pixel:
        names = [pyproj.CRS(wkt).name for wkt in (theirs, ours)]
        raise _another_grid(f"has the CRS {names[0]}, and not {names[1]}")


def _wkt(array: xr.DataArray) -> str | None:
    name = mapping_of(array)
    return None if name is None else array[name].attrs.get("crs_wkt")


def _another_grid(reason: str) -> InputError:
    return InputError(
        f"the new data is on another grid: it {reason}. Put it on the watch's, "
        "or start another watch"
    )


def with_series_of(array: xr.DataArray, watch: xr.Dataset) -> xr.Dataset:
    """Return the watch with a new series, after all others, for each name that it lacks."""
    for dim in series_dims(watch):
        if dim in array.indexes and dim in watch.indexes and not _is_axis(watch, dim):
            given = array.indexes[dim]
            if len(names := given[~given.isin(watch.indexes[dim])].unique()):
                note(f"new series, watched once about ten values have come: {listed(names)}")
                watch = _extended(watch, dim, names)
    return watch


def _extended(watch: xr.Dataset, dim: Hashable, names: pd.Index) -> xr.Dataset:
    shape = grid_shape(watch)
    axis = series_dims(watch).index(dim)
    added_shape = (*shape[:axis], len(names), *shape[axis + 1 :])
    blank = vague_state(watch.sizes[BAND], watch.sizes[TERM], int(np.prod(added_shape)))
    blank.redness[:] = USUAL_REDNESS
    state: dict[str, Any] = {}
    for (name, old), new in zip(state_of(watch).items(), blank, strict=True):
        new = new.reshape(*new.shape[:-1], *added_shape)
        state[name] = np.concatenate([old, new], axis=axis - len(shape))
        if isinstance(old, da.Array):  # zarr stores only chunks of one size
            state[name] = state[name].rechunk(state[name].chunksize)
    frame = frame_of(watch)
    labels = np.concatenate([watch[dim].values, names.to_numpy()])
    numbers = [name for name, c in frame.coords.items() if dim in c.dims and c.dtype.kind in "iuf"]
    others = [name for name, c in frame.coords.items() if dim in c.dims and name != dim]
    frame = frame.drop_vars(set(others) - set(numbers)).reindex({dim: labels})
    new_index = partial(_in_larger_grid, shape=shape, larger=state["redness"].shape)
    frame["sample_index"] = "sample", new_index(frame["sample_index"].values)
    ledger = ledger_of(watch)
    ledger = ledger._replace(series=renumbered(ledger.series, new_index))
    frame = with_ledger(frame, ledger, Rows.blank(watch.sizes[BAND]))
    return as_watch(frame, state, sample_of(watch))


def _in_larger_grid(flat: np.ndarray, shape: tuple[int, ...], larger: Any) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(np.unravel_index(flat, shape), larger))
