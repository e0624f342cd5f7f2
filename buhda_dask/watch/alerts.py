"""What the last update raised, confirmed or withdrew."""

import math
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..engine.source import flat_indices, regions
from ..results.assemble import labels_at
from .dataset import by_band, dated, series_dims, state_of, variable_of
from .state import CONFIRMED, RAISED, WITHDRAWN

# The fields of each kind of row: its onset, the step that confirmed it, its size and its odds.
_KINDS = {
    "confirmed": (
        CONFIRMED,
        "confirmed_onset",
        "confirmed_step",
        "confirmed_size",
        "confirmed_odds",
    ),
    "provisional": (RAISED, "onset", None, "size", "log_odds"),
    "withdrawn": (WITHDRAWN, "withdrawn_onset", None, None, None),
}
_FIELDS = ["news", *(name for kind in _KINDS.values() for name in kind[1:] if name)]


def alerts_of(watch: xr.Dataset) -> pd.DataFrame:
    """Only the series with news are brought together, a chunk at a time."""
    state, dims = state_of(watch), series_dims(watch)
    shape, chunks = state["news"].shape, da.asarray(state["news"]).chunks
    if isinstance(state["news"], np.ndarray):
        parts = [
            _with_news(tuple(map(slice, [0] * len(shape), shape)), shape, *map(state.get, _FIELDS))
        ]
    else:
        arrays = [
            da.asarray(state[n]).rechunk((*(-1,) * (state[n].ndim - len(shape)), *chunks))
            for n in _FIELDS
        ]
        blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
        gather = dask.delayed(_with_news)
        parts = dask.compute(
            [
                gather(part, shape, *own)
                for (_, part), *own in zip(regions(chunks), *blocks, strict=True)
            ]
        )[0]
    found = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in parts[0]}
    found = {name: values[..., found["flat"].argsort()] for name, values in found.items()}
    places = dict(zip(dims, np.unravel_index(found["flat"], shape), strict=False))
    found |= {f"at {dim}": watch[dim].values[at] for dim, at in places.items()}
    return pd.concat([_rows(watch, found, kind) for kind in _KINDS], ignore_index=True)


def _with_news(
    part: tuple[slice, ...], shape: tuple[int, ...], *fields: Any
) -> dict[str, np.ndarray]:
    at = np.flatnonzero(fields[0])
    flat = (field.reshape(*field.shape[: -len(shape)], -1)[..., at] for field in fields)
    return dict(zip(_FIELDS, flat, strict=True)) | {"flat": flat_indices(part, shape)[at]}


def _rows(watch: xr.Dataset, found: dict[str, np.ndarray], kind: str) -> pd.DataFrame:
    bit, onset, step, size, odds = _KINDS[kind]
    own = {name: values[..., found["news"] & bit > 0] for name, values in found.items()}
    labels, count = watch[watch.attrs["time_coordinate"]].values, len(own["news"])
    names = (
        [f"jump_{band}" for band in watch[watch.attrs["bands"]].values]
        if "bands" in watch.attrs
        else ["jump"]
    )
    table = pd.DataFrame(
        {
            **{str(dim): own[f"at {dim}"] for dim in series_dims(watch)},
            "alert": np.full(count, kind, object),
            "time_after": labels_at(labels, own[onset]),
            "time_confirmed": labels_at(labels, own[step] if step else np.full(count, -1)),
            **dict(zip(names, own[size] if size else own["size"] * np.nan, strict=True)),
            "strength": own[odds] / math.log(10) if odds else own["log_odds"] * np.nan,
        }
    )
    for name in ("time_after", "time_confirmed") if "time_zone" in watch.attrs else ():
        table[name] = table[name].dt.tz_localize("UTC").dt.tz_convert(watch.attrs["time_zone"])
    return table


def as_changes(watch: xr.Dataset) -> xr.Dataset:
    """The alerts that the last update confirmed, as a result of `detect_each` holds changes."""
    own = {name: watch[variable_of(name)].variable for name in _FIELDS}
    is_new = own["news"] & CONFIRMED > 0
    position = own["confirmed_onset"].where(is_new, -1)
    jump = by_band(watch, own["confirmed_size"].where(is_new))
    changes = {
        "position": position,
        "time_after": dated(watch, position),
        "jump": jump,
        "strength": own["confirmed_odds"].where(is_new) / np.float32(math.log(10)),
    }
    variables = {name: v.set_dims(("ordinal", *v.dims)) for name, v in changes.items()}
    scale = xr.ones_like(jump)
    return (
        watch[["status"]]
        .assign(variables | {"scale": scale})
        .assign_coords(watch.coords)
        .assign_attrs(each=1)
    )
