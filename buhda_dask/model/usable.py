"""Which of a block's series can be used, and those series a tile at a time."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from ..kernels.memory import Arena
from ..kernels.raw import Raw
from .centring import Centred, centred

_TILE_VALUES = 2**17  # whose arrays stay in the processor's cache


class Status(IntEnum):
    USED = 0
    MASKED = 1
    CONSTANT = 2
    TOO_FEW_VALUES = 3
    MORE_CHANGES = 4  # used, and with more changes than `max_changes` keeps


def is_used(status: Any) -> Any:
    return (status == Status.USED) | (status == Status.MORE_CHANGES)


def column_tiles(raw: Raw) -> Iterator[np.ndarray]:
    """Yield the columns that are not masked, some at a time.

    Whatever `kernels.memory.empty` gives beside one tile is void once the next is asked for.
    """
    is_wanted = np.ones(raw.values.shape[1], bool) if raw.mask is None else raw.mask
    wanted = np.flatnonzero(is_wanted if raw.scale is None else is_wanted & ~np.isnan(raw.scale))
    width = max(_TILE_VALUES // len(raw.values) // 32, 1) * 32
    arena = Arena(raw.values[:, :width].size)
    for start in range(0, len(wanted), width):
        with arena.lend():
            yield wanted[start : start + width]


def as_slice(columns: np.ndarray) -> slice | np.ndarray:
    """Return ascending `columns` as a slice if they are a run, so that indexing copies nothing."""
    return slice(columns[0], columns[-1] + 1) if np.ptp(columns) < len(columns) else columns


def values_at(raw: Raw, columns: np.ndarray) -> np.ndarray:
    """Return the (step, series) values of ascending `columns`, without a copy if they are a run."""
    at = as_slice(columns)
    return raw.values[:, at] if isinstance(at, slice) else raw.take(columns).values


def usable(
    raw: Raw, columns: np.ndarray, status: np.ndarray, min_count: int, n_bands: int = 1
) -> tuple[np.ndarray, Centred]:
    """Return those of the columns that can be used, and their series. Set the `status` of all.

    Each step of `raw` holds a row for each band.
    """
    series = centred(values_at(raw, columns), n_bands)
    varying = np.where(series.unit.any(axis=0), Status.USED, Status.CONSTANT)
    status[columns] = np.where(series.counts < min_count, Status.TOO_FEW_VALUES, varying)
    used = np.flatnonzero(status[columns] == Status.USED)
    return columns[used], series if len(used) == len(columns) else series.take(used)


def usable_tiles(
    raw: Raw, status: np.ndarray, min_count: int, n_bands: int = 1
) -> Iterator[tuple[np.ndarray, Centred]]:
    """Yield `usable` for each of the `column_tiles` that has such series."""
    for tile in column_tiles(raw):
        columns, series = usable(raw, tile, status, min_count, n_bands)
        if len(columns):
            yield columns, series
