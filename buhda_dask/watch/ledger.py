"""The ledger: a row for each alert that was confirmed or withdrawn, or series that fell idle.

Rows are only ever added, in the order of the updates. Alerts that are still provisional are in the
state, and enter the ledger when they are settled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ..engine.source import Array, Chunks, flat_indices, regions
from .dataset import BAND, PREFIX, grid_shape, place_variable, series_dims, variable_of
from .state import Kind, Rows

_ROW = PREFIX + "row"
_CHUNK = 2**20  # rows
_OF_A_CANDIDATE = ("raised_in", "before", "onset", "last", "size", "level", "log_odds")


def _name(field: str) -> str:
    return f"{PREFIX}ledger_{field}"


def ledger_of(watch: xr.Dataset) -> Rows:
    """Its columns may be lazy."""
    return Rows(
        *(watch.variables[_name(field)].transpose(..., _ROW).data for field in Rows._fields)
    )


def with_ledger(frame: xr.Dataset, earlier: Rows, added: Rows) -> xr.Dataset:
    """Return the frame with the `earlier` rows, and those that its last update `added`."""
    added = added.take(np.lexsort((added.step, added.series)))
    variables = {}
    for field, old, new in zip(Rows._fields, earlier, added, strict=True):
        column = np.concatenate([old, new], axis=-1) if old.size else new
        if isinstance(column, da.Array):
            column = column.rechunk(_CHUNK)
        variables[_name(field)] = xr.Variable((BAND, _ROW)[-column.ndim :], column)
    frame = frame.drop_vars(variables, errors="ignore").assign(variables)
    return frame.assign_attrs(rows_before_update=len(earlier.kind))


def renumbered(numbers: Array, new_numbers: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Apply a function to steps or to series' indices, which may be lazy."""
    if isinstance(numbers, da.Array):
        return numbers.map_blocks(new_numbers, dtype=numbers.dtype)
    return new_numbers(numbers)


def read_rows(ledger: Rows, kinds: tuple[Kind, ...] = tuple(Kind), first_step: int = 0) -> Rows:
    """Load the rows of some `kinds` that were settled from `first_step` on, a chunk at a time."""
    parts = [Rows.blank(len(ledger.size))]
    for start in range(0, len(ledger.kind), _CHUNK):
        rows = Rows(*dask.compute(*ledger.take(slice(start, start + _CHUNK))))
        parts.append(rows.take(np.isin(rows.kind, kinds) & (rows.step >= first_step)))
    return Rows.joined(parts)


def last_rows(watch: xr.Dataset) -> Rows:
    """Load what the last update added."""
    return read_rows(ledger_of(watch).take(slice(watch.attrs["rows_before_update"], None)))


def gathered(flag: Array, fields: dict[str, Array]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the flat indices at which `flag` is set, and each (…, series…) field's values there.

    Only those series are brought together, a chunk at a time.
    """
    if isinstance(flag, np.ndarray):
        parts = [_flagged(np.arange(flag.size), flag, *map(np.asarray, fields.values()))]
    else:
        arrays = [
            da.asarray(x).rechunk((*(-1,) * (x.ndim - flag.ndim), *flag.chunks))
            for x in (flag, *fields.values())
        ]
        blocks = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
        tasks = [
            dask.delayed(_flagged)(dask.delayed(flat_indices)(part, flag.shape), *of_block)
            for (_, part), *of_block in zip(regions(flag.chunks), *blocks, strict=True)
        ]
        parts = dask.compute(tasks)[0]
    flat, *columns = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    return flat, dict(zip(fields, columns, strict=True))


def _flagged(flat: np.ndarray, flag: np.ndarray, *fields: np.ndarray) -> list[np.ndarray]:
    at = np.flatnonzero(flag)
    return [flat[at], *(x.reshape(*x.shape[: x.ndim - flag.ndim], -1)[..., at] for x in fields)]


def _field(watch: xr.Dataset, name: str) -> Array:
    """With the series' dimensions last, and one of length 1 for each that was selected away."""
    variable = watch.variables[variable_of(name)]
    dims = series_dims(watch) or ("only",)
    leading = [dim for dim in variable.dims if dim not in dims]
    values: Array = variable.set_dims((*leading, *dims)).data
    return values


def _places(watch: xr.Dataset) -> list[np.ndarray]:
    """Along each dimension, where in the whole grid this selection from the watch lies."""
    places = [np.atleast_1d(watch[place_variable(dim)].values) for dim in series_dims(watch)]
    return places or [np.zeros(1, int)]


def _in_whole_grid(watch: xr.Dataset, flat: np.ndarray) -> np.ndarray:
    places = _places(watch)
    indices = np.unravel_index(flat, [len(place) for place in places])
    whole = [place[index] for place, index in zip(places, indices, strict=True)]
    return np.ravel_multi_index(whole, grid_shape(watch))


def located(watch: xr.Dataset, series: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return which of the `series` this selection from the watch holds, and their indices in it."""
    shape = grid_shape(watch)
    indices = []
    whole = np.unravel_index(series, shape)
    for place, size, index in zip(_places(watch), shape, whole, strict=True):
        inverse = np.full(size, -1)
        inverse[place] = np.arange(len(place))
        indices.append(inverse[index])
    is_held = np.min(indices, axis=0) >= 0
    return is_held, [index[is_held] for index in indices]


def provisional_rows(watch: xr.Dataset) -> Rows:
    """Return a row for each series whose alert is raised and not yet decided."""
    fields = {name: _field(watch, name) for name in _OF_A_CANDIDATE}
    flat, found = gathered(fields["raised_in"], fields)
    return Rows(
        series=_in_whole_grid(watch, flat),
        kind=np.full(len(flat), Kind.PROVISIONAL, np.uint8),
        before=found["before"],
        onset=found["onset"],
        step=found["last"],
        update=found["raised_in"],
        size=found["size"],
        level=found["level"],
        log_odds=found["log_odds"],
    )


def still_idle(watch: xr.Dataset, rows: Rows) -> Rows:
    """Of rows about series that stopped or stuck, return those that have not moved since."""
    flat, found = gathered(_field(watch, "idle"), {"moved": _field(watch, "last_move")})
    last_move = dict(zip(_in_whole_grid(watch, flat).tolist(), found["moved"], strict=True))
    moved = np.array([last_move.get(series, np.inf) for series in rows.series.tolist()])
    return rows.take(moved < rows.onset)


def row_map(
    indices: list[np.ndarray], layer: np.ndarray, shape: tuple[int, ...], chunks: Chunks | None
) -> Array:
    """Return a (layer, series…) map of each row's number, with -1 where there is none.

    A row lies at its `layer` and its `indices` along the series. With `chunks` the map is lazy.
    """
    n_layers = int(layer.max(initial=0)) + 1
    places = np.array([np.arange(len(layer)), layer, *indices])
    if chunks is None:
        return _row_block((n_layers, *shape), places)
    numbers = [
        np.searchsorted(np.cumsum(sizes), index, side="right")
        for sizes, index in zip(chunks, indices, strict=True)
    ]
    counts = [len(sizes) for sizes in chunks]
    block = np.ravel_multi_index(numbers, counts)
    ends = np.cumsum(np.bincount(block, minlength=np.prod(counts)))
    by_block = np.split(places[:, np.argsort(block, kind="stable")], ends[:-1], axis=1)
    blocks: Any = np.empty((1, *counts), object)
    for (at, part), inside in zip(regions(chunks), by_block, strict=True):
        sides = (n_layers, *(side.stop - side.start for side in part))
        corner = np.array([0, 0, *(side.start for side in part)])
        task = dask.delayed(partial(_row_block, sides, inside - corner[:, None]))()
        blocks[0, *at] = da.from_delayed(task, sides, np.int64)
    return da.block(blocks.tolist())


def _row_block(shape: tuple[int, ...], places: np.ndarray) -> np.ndarray:
    numbers = np.full(shape, -1)
    numbers[tuple(places[1:])] = places[0]
    return numbers


def spread(column: np.ndarray, numbers: Array, missing: float) -> Array:
    """Return a (…, row) column's values where a `row_map` puts them, as (…, map's dimensions)."""
    if column.ndim > 1:
        return np.stack([spread(band, numbers, missing) for band in column])
    padded = np.append(column, np.array(missing, column.dtype))
    if isinstance(numbers, np.ndarray):
        return np.asarray(padded[numbers])
    return numbers.map_blocks(padded.__getitem__, meta=np.empty((0,) * numbers.ndim, column.dtype))
