"""From slabs of a few steps to blocks of whole series, through a folder that all workers see.

Each slab is written once and each block reads its strip of every slab, so this takes one task a
slab and one a block, and no more memory than they do.
"""

import contextlib
import itertools
import os
import re
import shutil
import uuid
import weakref
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import psutil
from dask.task_spec import Task, TaskRef

from .._errors import RunError
from .._machine import machine_name
from .source import Chunks, Work, owners, regions, task_name, within


class Folder:
    """Removed on `close`, or with the last array that could need it."""

    def __init__(self, parent: str) -> None:
        _remove_abandoned(parent)
        name = f"buhda-{machine_name()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self.path = os.path.join(parent, name)
        weakref.finalize(self, shutil.rmtree, self.path, True)  # not in a pickled copy

    def close(self) -> None:
        for _ in range(2):  # a cancelled task may be adding a file
            shutil.rmtree(self.path, ignore_errors=True)

    def file(self, at: tuple[int, ...]) -> str:
        return os.path.join(self.path, ".".join(map(str, at)))


def _remove_abandoned(parent: str) -> None:
    """What a killed run on this machine has left."""
    with contextlib.suppress(OSError):
        for name in os.listdir(parent):
            ours = re.fullmatch(rf"buhda-{re.escape(machine_name())}-(\d+)-[0-9a-f]{{8}}", name)
            if ours and not psutil.pid_exists(int(ours[1])):
                shutil.rmtree(os.path.join(parent, name), ignore_errors=True)


def transposed(slabs: da.Array, chunks: Chunks, folder: Folder, tidy: bool) -> da.Array:
    """With `tidy`, the last block waits for the others and then removes the folder.

    Otherwise the caller does, and no task that outlives an error can make it again.
    """
    if not tidy:
        os.makedirs(folder.path, exist_ok=True)
    staged, name, taken = task_name("stage"), task_name("transpose"), task_name("taken")
    layer: dict[Any, Any] = {}
    for at, _ in regions(slabs.chunks):
        stage = partial(_stage, folder, at, slabs.dtype, tidy)
        layer[(staged, *at)] = Task((staged, *at), stage, TaskRef((slabs.name, *at)))
    layer[staged] = Task(staged, _nothing, *map(TaskRef, list(layer)))
    columns, column_of = dict(regions(slabs.chunks[1:])), owners(chunks[1:], slabs.chunks[1:])
    blocks = list(regions(chunks[1:]))
    for at, part in blocks:
        column = tuple(axis[i] for axis, i in zip(column_of, at, strict=True))
        key: Any = (name, 0, *at)
        waits, is_last = [staged], tidy and at == blocks[-1][0]
        if is_last:
            waits += [(taken, *other) for other, _ in blocks[:-1]]  # type: ignore[misc]
        elif tidy:
            layer[(taken, *at)] = Task((taken, *at), _nothing, TaskRef(key))
        cut = _Cut(folder, slabs.chunks[0], slabs.dtype, column, columns[column], part, is_last)
        layer[key] = Task(key, cut, *map(TaskRef, waits))
    return da.Array(Work(slabs.dask, []).then(name, layer, []).graph, name, chunks, slabs.dtype)


def _nothing(*_: Any) -> None:
    return None


def _stage(
    folder: Folder, at: tuple[int, ...], dtype: np.dtype, make: bool, slab: np.ndarray
) -> None:
    unfinished = f"{folder.file(at)}.{uuid.uuid4().hex}"
    try:
        if make:
            os.makedirs(folder.path, exist_ok=True)
        with open(unfinished, "wb") as file:
            file.write(np.ascontiguousarray(slab, dtype).data)
        os.replace(unfinished, folder.file(at))
    except OSError as error:
        raise RunError(
            f"cannot write scratch data in {os.path.dirname(folder.path)}: {error.strerror}; "
            "free some space or set scratch to another folder"
        ) from error


@dataclass(frozen=True)
class _Cut:
    folder: Folder
    heights: tuple[int, ...]
    dtype: np.dtype
    column: tuple[int, ...]
    whole: tuple[slice, ...]
    part: tuple[slice, ...]
    tidy: bool

    def __call__(self, *_: Any) -> np.ndarray:
        out = np.empty((sum(self.heights), *(s.stop - s.start for s in self.part)), self.dtype)
        shape = [s.stop - s.start for s in self.whole]
        strip = (slice(None), *within(self.part, self.whole))
        edges = itertools.pairwise(itertools.accumulate(self.heights, initial=0))
        for t, (start, stop) in enumerate(edges):
            if stop > start:
                path = self.folder.file((t, *self.column))
                out[start:stop] = np.memmap(path, self.dtype, "r", 0, (stop - start, *shape))[strip]
        if self.tidy:
            self.folder.close()
        return out
