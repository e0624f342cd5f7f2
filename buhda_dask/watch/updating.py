"""`update`: a watch after new dates."""

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from .._errors import InputError
from ..engine.source import Array, Work, regions, task_name
from ..kernels.maps import Maps
from ..pipeline.maps import lazy_layer
from .dataset import as_watch, calendar_of, rule_of, sample_of, series_dims, state_of, times_of
from .dates import with_their_noise
from .filtering import advanced
from .state import Dates, Rule, State

Compute = Callable[[Any], np.ndarray]


def updated(watch: xr.Dataset, new: xr.DataArray, compute: Compute = np.asarray) -> xr.Dataset:
    """`new` is (time, band, series…), as `arrivals_of` gives it."""
    dim, name, dims = watch.attrs["dim"], watch.attrs["time_coordinate"], series_dims(watch)
    if [watch.sizes[d] for d in dims] != json.loads(watch.attrs["sample_shape"]):
        raise InputError("some of this watch's series were selected: update the whole one")
    values: Array = new.data if dims else new.data[..., None]
    known = watch[name].variable
    time = xr.Variable(
        dim, np.concatenate([known.values, new[name].values.astype(known.dtype)]), known.attrs
    )
    frame = xr.Dataset(
        {"sample_index": watch["sample_index"]}, watch.drop_dims(dim).coords, watch.attrs
    )
    frame = frame.assign_coords({name: time})
    rule = rule_of(watch)
    dates = calendar_of(watch).dates(
        times_of(frame[name], watch.attrs.get("time_zone")), len(known)
    )
    dates, sample = with_their_noise(
        sample_of(watch), _sampled(values, watch["sample_index"].values, compute), dates, rule
    )
    return as_watch(frame, dims, _advanced(state_of(watch), values, dates, rule), sample)


def _sampled(values: Array, flat: np.ndarray, compute: Compute) -> np.ndarray:
    """(date, band, series)."""
    places: Any = np.unravel_index(flat, values.shape[2:])
    if not (values.size and len(flat)):
        return np.empty((*values.shape[:2], len(flat)))
    if isinstance(values, np.ndarray):
        return values[(slice(None), slice(None), *places)]
    return np.moveaxis(compute(values.vindex[:, :, *places]), 0, -1)


def _of_block(values: np.ndarray, parts: list[np.ndarray], dates: Dates, rule: Rule) -> Maps:
    width, rank = math.prod(values.shape[2:]), values.ndim - 2
    state = State(*(part.reshape(*part.shape[:-rank], width) for part in parts))
    return advanced(state, values.reshape(*values.shape[:2], width), dates, rule)[0]._asdict()


def _advanced(state: dict[str, Array], values: Array, dates: Dates, rule: Rule) -> dict[str, Array]:
    """Lazy if either is."""
    rank, step = values.ndim - 2, partial(_of_block, dates=dates, rule=rule)
    lazy = [array for array in (state["terms"], values) if isinstance(array, da.Array)]
    if not lazy:
        after = step(np.asarray(values), list(map(np.asarray, state.values())))
        return {name: after[name].reshape(array.shape) for name, array in state.items()}
    chunks = lazy[0].chunks[-rank:]
    inputs = [
        da.asarray(x).rechunk((*(-1,) * (x.ndim - rank), *chunks))
        for x in (values, *state.values())
    ]
    name = task_name("update")
    layer: dict[Any, Task] = {}
    for at, _ in regions(chunks):
        first, *parts = (TaskRef((x.name, *(0,) * (x.ndim - rank), *at)) for x in inputs)
        layer[name, *at] = Task((name, *at), step, first, List(*parts))
    work = Work(HighLevelGraph.from_collections(name, layer, inputs), list(layer))
    likes = {n: np.empty((*x.shape[:-rank], 0), x.dtype) for n, x in state.items()}
    return {n: lazy_layer(work, n, like, chunks) for n, like in likes.items()}
