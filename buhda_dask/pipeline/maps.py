"""The per-series variables. One task a block makes all of them, so that they cost one read."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef

from ..engine.pool import Runner
from ..engine.source import Array, Block, BlockIndex, Chunks, Source, Work, regions, task_name
from ..stats.findings import Segments, blank_maps
from ..stats.settings import Settings
from .grouped import Grouped, members
from .one_thread import one_blas_thread
from .whole import maps_of

Layers = dict[str, np.ndarray]
Mapper = Callable[[Block], Layers]


@one_blas_thread()
def _of_block(block: Block, segments: Segments, settings: Settings) -> Layers:
    return maps_of(block.raw, segments, settings)


@one_blas_thread()
def _of_groups(
    block: Block, segments: dict[int, Segments], settings: Settings, most: int
) -> Layers:
    """Row k is about the kth change of each series' own group."""
    assert block.labels is not None
    out = blank_maps(settings, most, len(block.indices))
    for group, columns in members(block).items():
        for name, part in maps_of(block.raw.take(columns), segments[group], settings).items():
            (out[name][: len(part)] if part.ndim > 1 else out[name])[..., columns] = part
    return out | {"series_region": np.maximum(block.labels, -1).astype(np.int32)}


def whole_mappers(
    segments: Segments, settings: Settings, chunks: Chunks
) -> tuple[dict[BlockIndex, Mapper], Layers]:
    """Each block's function, and their answer for no series."""
    mapper = partial(_of_block, segments=segments, settings=settings)
    return {at: mapper for at, _ in regions(chunks)}, blank_maps(settings, len(segments.levels), 0)


def group_mappers(
    grouped: Grouped, settings: Settings, chunks: Chunks
) -> tuple[dict[BlockIndex, Mapper], Layers]:
    """Return the function that makes each block's maps, and the maps' types and leading shapes."""
    most = max((len(found.segments.levels) for found in grouped.findings.values()), default=0)
    segments: dict[BlockIndex, dict[int, Segments]] = defaultdict(dict)
    for group, found in grouped.findings.items():
        for place in grouped.places[group]:
            segments[place][group] = found.segments
    mappers: dict[BlockIndex, Mapper] = {
        at: partial(_of_groups, segments=segments[at], settings=settings, most=most)
        for at, _ in regions(chunks)
    }
    return mappers, blank_maps(settings, most, 0) | {"series_region": np.empty(0, np.int32)}


def series_maps(
    source: Source,
    mapper: Mapping[BlockIndex, Mapper],
    empty: Layers,
    runner: Runner | None,
) -> dict[str, Array]:
    """Lazy, unless a `runner` is given to compute them with."""
    work = source.work("maps", mapper)
    chunks = source.values.chunks[1:]
    if runner is None:
        return {name: lazy_layer(work, name, like, chunks) for name, like in empty.items()}
    runner.progress.stage = "maps"
    shape = source.values.shape[1:]
    out = {name: np.empty((*like.shape[:-1], *shape), like.dtype) for name, like in empty.items()}
    for (_, part), layers in zip(regions(chunks), runner.compute(work), strict=True):
        for name, layer in layers.items():
            target = out[name][(slice(None),) * (layer.ndim - 1) + part]
            target[...] = layer.reshape(target.shape)
    return dict(out)


def _pick(layers: Layers, name: str, shape: tuple[int, ...]) -> np.ndarray:
    return layers[name].reshape(shape)


def lazy_layer(work: Work, variable: str, like: np.ndarray, chunks: Chunks) -> da.Array:
    """Return one map as a Dask array, picked from the tasks that make all of a block's maps."""
    leading = like.shape[:-1]
    whole: Any = (*((size,) for size in leading), *chunks)
    name = task_name(variable.replace("_", "-"))
    layer = {}
    for source, (at, part) in zip(work.keys, regions(chunks), strict=True):
        key = (name, *(0,) * len(leading), *at)
        shape = (*leading, *(s.stop - s.start for s in part))
        layer[key] = Task(key, partial(_pick, name=variable, shape=shape), TaskRef(source))
    array = da.Array(work.then(name, layer, []).graph, name, whole, like.dtype)
    # zarr stores only chunks of one size.
    return array.rechunk([max(sizes) or -1 for sizes in whole])
