"""A panel cut into blocks of whole series, and graphs of one task a block."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from ..blocks.prepare import Raw

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]


class Block(NamedTuple):
    raw: Raw
    index: np.ndarray  # each series' place in the whole panel, flattened
    labels: np.ndarray | None = None  # each series' group; -1 for none

    def unmasked(self) -> tuple[Raw, np.ndarray]:
        if self.raw.mask is None or self.raw.mask.all():
            return self.raw._replace(mask=None), self.index
        columns = np.flatnonzero(self.raw.mask)
        return self.raw._replace(mask=None).take(columns), self.index[columns]


class Work(NamedTuple):
    graph: HighLevelGraph
    keys: list[Any]


def task_name(action: str) -> str:
    """Dask's dashboard shows the part before the token."""
    return f"buhda-{action}-{uuid.uuid4().hex}"


def regions(chunks: Chunks) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """Each chunk's place in the grid, and its slices."""
    slices = [
        [slice(a, b) for a, b in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        for sizes in chunks
    ]
    return zip(np.ndindex(*map(len, chunks)), itertools.product(*slices), strict=True)


def lazy_view(values: np.ndarray, chunks: Chunks) -> da.Array:
    """Like `da.from_array`, which would copy."""
    name = task_name("array")
    graph = {(name, *at): DataNode((name, *at), values[part]) for at, part in regions(chunks)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))


@dataclass(frozen=True)
class Source:
    """`values` is (time, series…) with whole series in each chunk; the rest are (series…)."""

    values: da.Array
    mask: Array | None = None
    scale: Array | None = None
    labels: Array | None = None
    only: tuple[int, list[tuple[int, ...]]] | None = None  # one group, and the blocks that have it

    @property
    def n_series(self) -> int:
        return math.prod(self.values.shape[1:])

    def work(
        self,
        action: str,
        function: Callable[[Block], Any],
        places: Iterable[tuple[int, ...]] | None = None,
    ) -> Work:
        """One task a block, keyed by its place in the grid of blocks."""
        name, chunks = task_name(action), self.values.chunks[1:]
        extras = [
            part.rechunk(chunks) if isinstance(part, da.Array) else part
            for part in (self.mask, self.scale, self.labels)
        ]
        group, places = self.only or (None, places)
        wanted = None if places is None else set(places)
        layer = {}
        for at, part in regions(chunks):
            if wanted is None or at in wanted:
                opener = _Opener(function, part, self.values.shape[1:], group)
                inputs = [_piece(extra, at, part) for extra in extras]
                values = TaskRef((self.values.name, 0, *at))
                layer[(name, *at)] = Task((name, *at), opener, values, *inputs)
        lazy = [self.values, *(extra for extra in extras if isinstance(extra, da.Array))]
        return Work(HighLevelGraph.from_collections(name, layer, lazy), list(layer))


def _piece(extra: Array | None, at: tuple[int, ...], part: tuple[slice, ...]) -> Any:
    if isinstance(extra, da.Array):
        return TaskRef((extra.name, *at))
    return None if extra is None else extra[part]


@dataclass(frozen=True)
class _Opener:
    function: Callable[[Block], Any]
    part: tuple[slice, ...]
    shape: tuple[int, ...]
    group: int | None

    def __call__(self, values: np.ndarray, *extras: np.ndarray | None) -> Any:
        mask, scale, labels = (None if x is None else np.asarray(x).ravel() for x in extras)
        if self.group is not None:
            mask = (labels == self.group) & (True if mask is None else mask)
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
        grid = np.ix_(*(np.arange(part.start, part.stop) for part in self.part))
        index = np.asarray(np.ravel_multi_index(grid, self.shape)).ravel()
        raw = Raw(np.asarray(values).reshape(len(values), -1), mask, scale)
        return self.function(Block(raw, index, labels))
