"""From the input's chunks to blocks of whole series."""

import contextlib
import time
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from distributed import futures_of

from .._errors import RunError, describe
from ..kernels.memory import empty
from .plan import Plan
from .source import (
    Array,
    Chunks,
    check_shape,
    lazy_view,
    owners,
    regions,
    task_name,
    within,
    without_mask,
)
from .transposing import Files, transposed

_PAUSES = (0.1, 1.0)  # seconds before each further attempt at a read


class Reader:
    """Cuts a panel into blocks by a plan. `origin` and `dims` name the place of a failed read."""

    def __init__(self, values: Array, plan: Plan, origin: str, dims: tuple[str, ...]) -> None:
        self._chunks = ((len(values),), *plan.chunks)
        self._plan = plan
        self._files = (
            Files(plan.shared_folder, plan.storage) if plan.transpose == "scratch" else None
        )
        if isinstance(values, np.ndarray):
            self._reads = lazy_view(values, self._chunks)
        else:
            self._reads = _merge_chunks(values, plan.reads, origin, dims)

    def blocks(self) -> da.Array:
        if self._files is not None:
            return transposed(self._reads, self._chunks, self._files)
        return self._reads.rechunk(self._chunks, method="tasks")

    def close(self) -> None:
        if self._files is not None:
            self._files.close()


@dataclass(frozen=True, repr=False)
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
                shape = tuple(s.stop - s.start for s in self.whole)
                in_order = piece.flags.c_contiguous
                out = empty(shape, piece.dtype) if in_order else np.empty_like(piece, shape=shape)
            out = out.astype(np.result_type(out, piece), copy=False)
            out[within(part, self.whole)] = piece
        assert out is not None
        return out

    def _read(self, node: Any, part: tuple[slice, ...], known: dict[Any, Any]) -> np.ndarray:
        at = (f"{d} {s.start}:{s.stop}" for d, s in zip(self.dims, part, strict=False))
        what = f"the chunk at {', '.join(at)} of {self.origin}"
        values = without_mask(_tried(node, known, what))
        check_shape(values, tuple(side.stop - side.start for side in part), what)
        return values


def _tried(node: Any, known: dict[Any, Any], what: str) -> Any:
    for pause in _PAUSES:
        with contextlib.suppress(Exception):
            return node(known)
        time.sleep(pause)
    try:
        return node(known)
    except Exception as error:
        raise RunError(f"cannot read {what}: {describe(error)}") from error


@dataclass(frozen=True, repr=False)
class _SharedRead:
    """A read that several chunks are computed from, and that so stays a task of its own."""

    node: Any
    needs: list[Any]
    origin: str

    def __call__(self, *needed: Any) -> Any:
        known = dict(zip(self.needs, needed, strict=True))
        return _tried(self.node, known, f"chunk number {self.node.key[1:]} of {self.origin}")


def _merge_chunks(values: da.Array, chunks: Chunks, origin: str, dims: tuple[str, ...]) -> da.Array:
    graph = dict(values.__dask_optimize__(values.__dask_graph__(), values.__dask_keys__()))
    owner_of = owners(values.chunks, chunks)
    members: dict[tuple[int, ...], list[tuple[Any, tuple[slice, ...]]]] = {}
    for at, part in regions(values.chunks):
        owner = tuple(axis[i] for axis, i in zip(owner_of, at, strict=True))
        members.setdefault(owner, []).append((_inlined(graph, (values.name, *at)), part))
    inlined = {node.key for pairs in members.values() for node, _ in pairs if type(node) is Task}
    for key, node in list(graph.items()):
        if isinstance(key, tuple) and key not in inlined and _only_reads(graph, node):
            needs = list(node.dependencies)
            graph[key] = Task(key, _SharedRead(node, needs, origin), *map(TaskRef, needs))
    graph |= {future.key: future for future in futures_of(values)}  # keeps persisted input alive
    name = task_name("read")
    layer = {}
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
    return node if _only_reads(graph, node) else Alias(key)


def _only_reads(graph: dict[Any, Any], node: Any) -> bool:
    return type(node) is Task and all(
        isinstance(key, str) and isinstance(graph.get(key), DataNode) for key in node.dependencies
    )
