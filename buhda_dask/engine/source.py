"""A panel cut into blocks of whole series, and graphs of one task a block."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from .._errors import InputError
from ..kernels.raw import Raw
from .grid import Grid, groups_and_index, within_part

Array = np.ndarray | da.Array
Chunks = tuple[tuple[int, ...], ...]
BlockIndex = tuple[int, ...]  # of a block, in the grid of blocks


class Block(NamedTuple):
    raw: Raw
    indices: np.ndarray  # each series' place in the whole panel, flattened
    labels: np.ndarray | None = None  # each series' group; negative for none
    place: BlockIndex = ()
    disguised: tuple[int, int] = (0, 0)  # the fill values and the filled values that became gaps
    flat: np.ndarray | None = None  # as `indices`, where those count within the series' group

    def take(self, columns: np.ndarray) -> "Block":
        if len(columns) == len(self.indices):
            return self
        return Block(self.raw.take(columns), self.indices[columns], disguised=self.disguised)

    def unmasked(self) -> tuple[Raw, np.ndarray]:
        if self.raw.mask is None or self.raw.mask.all():
            return self.raw._replace(mask=None), self.indices
        columns = np.flatnonzero(self.raw.mask)
        return self.raw._replace(mask=None).take(columns), self.indices[columns]


PerBlock = Callable[[Block], Any] | Mapping[BlockIndex, Callable[[Block], Any]]


# From (time, series) values to the same with more gaps, and then two counts of those.
FindGaps = Callable[[np.ndarray], tuple[Any, ...]]


class Adjustment(Protocol):
    """What is done to a block's (time, series…) values, once their gaps have been found."""

    def within(self, part: tuple[slice, ...]) -> "Adjustment":
        """Return the same for one part of the series."""

    def __call__(self, values: np.ndarray) -> np.ndarray: ...


class Work(NamedTuple):
    graph: HighLevelGraph
    keys: list[Any]
    n_blocks: int = 0  # that it reads, if those are not its keys

    def then(self, name: str, layer: dict[Any, Any], keys: list[Any]) -> "Work":
        """Add a layer of tasks that use this work's answers."""
        needs = {**self.graph.dependencies, name: set(self.graph.layers)}
        return Work(
            HighLevelGraph({**self.graph.layers, name: layer}, needs),
            keys,
            self.n_blocks or len(self.keys),
        )


def task_name(action: str) -> str:
    """Dask's dashboard shows the part before the token."""
    return f"buhda-{action}-{uuid.uuid4().hex}"


def regions(chunks: Chunks) -> Iterator[tuple[BlockIndex, tuple[slice, ...]]]:
    """Each chunk's place in the grid, and its slices."""
    slices = [
        [slice(a, b) for a, b in itertools.pairwise(itertools.accumulate(sizes, initial=0))]
        for sizes in chunks
    ]
    return zip(np.ndindex(*map(len, chunks)), itertools.product(*slices), strict=True)


def within(part: tuple[slice, ...], whole: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(
        slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True)
    )


def owners(fine: Chunks, coarse: Chunks) -> list[list[int]]:
    """Along each axis, the coarse chunk that each fine chunk starts in."""
    return [
        np.searchsorted(np.cumsum(big)[:-1], np.cumsum(small) - small, side="right").tolist()
        for small, big in zip(fine, coarse, strict=True)
    ]


def flat_indices(part: Sequence[slice], shape: tuple[int, ...]) -> np.ndarray:
    """Where each element of `part` lies in an array of `shape`, flattened."""
    index = np.zeros((), np.int64)
    for side, size in zip(part, shape, strict=True):
        index = index[..., None] * size + np.arange(side.start, side.stop)
    return index.ravel()


def lazy_view(values: np.ndarray, chunks: Chunks) -> da.Array:
    """Like `da.from_array`, which would copy."""
    name = task_name("array")
    graph = {(name, *at): DataNode((name, *at), values[part]) for at, part in regions(chunks)}
    return da.Array(graph, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))


def check_shape(values: np.ndarray, declared: tuple[int, ...], what: str) -> None:
    """Dask does not check what a task returns, and the kernels do not check their indices."""
    if values.shape != declared:
        raise InputError(
            f"{what} has the shape {values.shape}, but its Dask array declares {declared}: "
            "give map_blocks, or whatever made it, the true chunks"
        )


def without_mask(values: np.ndarray) -> np.ndarray:
    """A masked array's hidden values become gaps."""
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    return np.asarray(values)


@dataclass(frozen=True)
class Source:
    """`values` is (time, series…) with whole series in each chunk.

    The other arrays are (series…), with a length of 1 along dimensions in which they do not vary.
    """

    values: da.Array
    mask: Array | None = None
    scale: Array | None = None
    labels: Array | None = None
    grid: Grid | None = None  # in place of `labels`
    only: tuple[int, list[BlockIndex]] | None = None  # one group, and the blocks that have it
    find_gaps: FindGaps | None = None
    adjustment: Adjustment | None = None

    @property
    def n_series(self) -> int:
        return math.prod(self.values.shape[1:])

    def work(self, action: str, function: PerBlock) -> Work:
        """One task a block, keyed by its place. A mapping gives each wanted place its function."""
        name = task_name(action)
        chunks = self.values.chunks[1:]
        extras = [_in_blocks(extra, chunks) for extra in (self.mask, self.scale, self.labels)]
        shape = self.values.shape[1:]
        shapes = [() if extra is None else extra.shape for extra in extras]
        group, places = self.only or (None, None)
        if places is not None and not isinstance(function, Mapping):
            function = dict.fromkeys(places, function)
        layer: dict[Any, Any] = {}
        for at, part in regions(chunks):
            chosen = function.get(at) if isinstance(function, Mapping) else function
            if chosen is not None:
                grid = self.grid and within_part(self.grid, part)
                opener = _Opener(
                    chosen,
                    at,
                    part,
                    len(self.values),
                    shape,
                    shapes,
                    grid,
                    group,
                    self.find_gaps,
                    self.adjustment and self.adjustment.within(part),
                )
                inputs = [_piece(extra, at, part) for extra in extras]
                values = TaskRef((self.values.name, 0, *at))
                layer[(name, *at)] = Task((name, *at), opener, values, *inputs)
        lazy: list[Any] = [self.values, *(extra for extra in extras if isinstance(extra, da.Array))]
        return Work(HighLevelGraph.from_collections(name, layer, lazy), list(layer))


def _in_blocks(extra: Array | None, chunks: Chunks) -> Array | None:
    if not isinstance(extra, da.Array):
        return extra
    return extra.rechunk([(1,) if n == 1 else c for n, c in zip(extra.shape, chunks, strict=True)])


def _piece(extra: Array | None, at: BlockIndex, part: tuple[slice, ...]) -> Any:
    if extra is None:
        return None
    if isinstance(extra, da.Array):
        return TaskRef((extra.name, *(i * (n > 1) for i, n in zip(at, extra.shape, strict=True))))
    return extra[tuple(s if n > 1 else slice(1) for s, n in zip(part, extra.shape, strict=True))]


@dataclass(frozen=True)
class _Opener:
    function: Callable[[Block], Any]
    place: BlockIndex
    part: tuple[slice, ...]
    n_steps: int
    shape: tuple[int, ...]
    extra_shapes: list[tuple[int, ...]]
    grid: Grid | None
    group: int | None
    find_gaps: FindGaps | None
    adjustment: Adjustment | None

    def __call__(self, values: np.ndarray, *extras: np.ndarray | None) -> Any:
        sides = tuple(side.stop - side.start for side in self.part)
        check_shape(values, (self.n_steps, *sides), "a block of the input")
        for extra, declared in zip(extras, self.extra_shapes, strict=True):
            if extra is not None:
                expected = tuple(n if m > 1 else 1 for n, m in zip(sides, declared, strict=True))
                check_shape(extra, expected, "a chunk of mask, scale or by")
        mask, scale, labels = (
            None if x is None else np.broadcast_to(x, values.shape[1:]).flatten() for x in extras
        )
        index = flat = flat_indices(self.part, self.shape)
        if self.grid is not None:
            labels, index = groups_and_index(self.grid)
        if self.group is not None:
            mask = np.asarray(labels == self.group) & (True if mask is None else mask)
        values = without_mask(values).reshape(len(values), -1)
        counts = (0, 0)
        if self.find_gaps is not None:
            found = self.find_gaps(values)
            values = found[0]
            counts = (found[1], found[2])
        if self.adjustment is not None:
            values = self.adjustment(values.reshape(len(values), *sides)).reshape(values.shape)
        return self.function(
            Block(Raw(values, mask, scale), index, labels, self.place, counts, flat)
        )
