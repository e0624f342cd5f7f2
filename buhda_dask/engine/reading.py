"""From the input's chunks to blocks of whole series."""

import itertools
import time
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from .._errors import RunError, describe
from .plan import Plan
from .source import Array, Chunks, Work, lazy_view, regions, task_name, without_mask
from .stash import Stash, Storage

_PAUSES = (0.1, 1.0)  # seconds before each further attempt at a read


def into_blocks(values: Array, plan: Plan, origin: str, dims: tuple[str, ...]) -> da.Array:
    """`origin` and `dims` name the place of a read that fails."""
    chunks = ((len(values),), *plan.chunks)
    if isinstance(values, np.ndarray):
        return lazy_view(values, chunks)
    merged = _merge_chunks(values, plan.reads, origin, dims)
    if plan.transpose == "scratch":
        return _through_scratch(merged, chunks, plan.storage._replace(memory=0))
    return merged.rechunk(chunks, method="p2p" if plan.transpose == "p2p" else "tasks")


@dataclass(frozen=True)
class _Read:
    """Several of the input's tasks run as one: the scheduler need not hear of tiny chunks."""

    nodes: list[Any]
    parts: list[tuple[slice, ...]]
    whole: tuple[slice, ...]
    needs: list[Any]
    origin: str
    dims: tuple[str, ...]

    def __call__(self, *needed: Any) -> np.ndarray:
        known = dict(zip(self.needs, needed, strict=True))
        pieces = (self._read(*pair, known) for pair in zip(self.nodes, self.parts, strict=True))
        if len(self.nodes) == 1:
            return next(pieces)
        out = None
        for piece, part in zip(pieces, self.parts, strict=True):
            if out is None:
                out = np.empty_like(piece, shape=[s.stop - s.start for s in self.whole])
            out[_within(part, self.whole)] = piece
        assert out is not None
        return out

    def _read(self, node: Any, part: tuple[slice, ...], known: dict[Any, Any]) -> np.ndarray:
        for pause in (*_PAUSES, None):
            try:
                return without_mask(node(known))
            except Exception as error:
                if pause is None:
                    at = (f"{d} {s.start}:{s.stop}" for d, s in zip(self.dims, part, strict=True))
                    raise RunError(
                        f"cannot read the chunk at {', '.join(at)} of {self.origin}: "
                        f"{describe(error)}"
                    ) from error
                time.sleep(pause)
        raise AssertionError


def _within(part: tuple[slice, ...], whole: tuple[slice, ...]) -> tuple[slice, ...]:
    return tuple(
        slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True)
    )


def _owners(fine: Chunks, coarse: Chunks) -> list[list[int]]:
    """Along each axis, the coarse chunk that each fine chunk starts in."""
    return [
        np.searchsorted(np.cumsum(big)[:-1], np.cumsum(small) - small, side="right").tolist()
        for small, big in zip(fine, coarse, strict=True)
    ]


def _merge_chunks(values: da.Array, chunks: Chunks, origin: str, dims: tuple[str, ...]) -> da.Array:
    graph = dict(values.__dask_optimize__(values.__dask_graph__(), values.__dask_keys__()))
    owners = _owners(values.chunks, chunks)
    members: dict[tuple[int, ...], list[tuple[Any, tuple[slice, ...]]]] = {}
    for at, part in regions(values.chunks):
        owner = tuple(axis[i] for axis, i in zip(owners, at, strict=True))
        members.setdefault(owner, []).append((_inlined(graph, (values.name, *at)), part))
    name, layer = task_name("read"), {}
    for at, whole in regions(chunks):
        nodes, parts = map(list, zip(*members[at], strict=True))
        needs = list({key: None for node in nodes for key in node.dependencies})
        read = _Read(nodes, parts, whole, needs, origin, dims)
        layer[(name, *at)] = Task((name, *at), read, *map(TaskRef, needs))
    layers = HighLevelGraph(
        {values.name: graph, name: layer}, {values.name: set(), name: {values.name}}
    )
    return da.Array(layers, name, chunks, meta=np.empty((0,) * values.ndim, values.dtype))


def _inlined(graph: dict[Any, Any], key: Any) -> Any:
    """The task of a chunk if it only reads or makes data; otherwise a reference to it."""
    node = graph.get(key)
    while isinstance(node, Alias) and node.target != node.key:
        node = graph.get(node.target)
    if type(node) is Task and all(_is_constant(graph, need) for need in node.dependencies):
        return node
    return Alias(key)


def _is_constant(graph: dict[Any, Any], key: Any) -> bool:
    return isinstance(key, str) and isinstance(graph.get(key), DataNode)


def _through_scratch(slabs: da.Array, chunks: Chunks, storage: Storage) -> da.Array:
    """Transpose in one process: put each slab of steps in scratch, then cut blocks from there."""
    staged, name = task_name("stage"), task_name("transpose")
    layer: dict[Any, Any] = {}
    columns = dict(regions(slabs.chunks[1:]))
    for at, _ in regions(slabs.chunks):
        layer[(staged, *at)] = Task((staged, *at), _stage, TaskRef((slabs.name, *at)), storage)
    owners = _owners(chunks[1:], slabs.chunks[1:])
    for at, part in regions(chunks[1:]):
        owner = tuple(axis[i] for axis, i in zip(owners, at, strict=True))
        stashes = [TaskRef((staged, t, *owner)) for t in range(slabs.numblocks[0])]
        cut = _Cut(len(slabs), _within(part, columns[owner]))
        layer[(name, 0, *at)] = Task((name, 0, *at), cut, *stashes)
    return da.Array(Work(slabs.dask, []).then(name, layer, []).graph, name, chunks, slabs.dtype)


def _stage(slab: np.ndarray, storage: Storage) -> Stash:
    return Stash({"slab": slab}, storage)


@dataclass(frozen=True)
class _Cut:
    n_steps: int
    part: tuple[slice, ...]

    def __call__(self, *stashes: Stash) -> np.ndarray:
        pieces = (stash.open()["slab"][(slice(None), *self.part)] for stash in stashes)
        first = next(pieces)
        out, step = np.empty((self.n_steps, *first.shape[1:]), first.dtype), 0
        for piece in itertools.chain([first], pieces):
            out[step : step + len(piece)] = piece
            step += len(piece)
        return out
