"""From slabs of a few steps to blocks of whole series, through a folder that all workers see.

Each slab is written once and each block reads its strip of every slab, so this takes one task a
slab and one a block, and no more memory than they do.
"""

import contextlib
import glob
import os
import re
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


def _remove(pattern: str) -> None:
    for path in glob.glob(pattern):
        with contextlib.suppress(OSError):
            os.remove(path)


class Files:
    """Names a run's files. They remove themselves, but for those of a worker that is killed."""

    def __init__(self, folder: str) -> None:
        _remove_abandoned(folder)
        name = f"buhda-{machine_name()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self.prefix = os.path.join(folder, name)
        weakref.finalize(self, _remove, f"{glob.escape(self.prefix)}.*")  # not in a pickled copy

    def close(self) -> None:
        _remove(f"{glob.escape(self.prefix)}.*")


def _remove_abandoned(folder: str) -> None:
    """What a killed run on this machine has left."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            ours = re.match(rf"buhda-{re.escape(machine_name())}-(\d+)-[0-9a-f]{{8}}\.", name)
            if ours and not psutil.pid_exists(int(ours[1])):
                _remove(glob.escape(os.path.join(folder, name)))


class _Slab:
    """A file that lasts as long as Dask holds this anywhere: each copy has its own hard link."""

    def __init__(self, path: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.path, self.shape, self.dtype = path, shape, dtype
        weakref.finalize(self, _remove, glob.escape(path))

    def __reduce__(self) -> tuple[Any, ...]:
        link = f"{self.path.rpartition('.')[0]}.{uuid.uuid4().hex}"
        os.link(self.path, link)
        return _Slab, (link, self.shape, self.dtype)


class _Staged:
    """All the slabs, so that a block depends on one task."""

    def __init__(self, places: list[tuple[int, ...]], *slabs: _Slab) -> None:
        self.slabs = dict(zip(places, slabs, strict=True))


def transposed(slabs: da.Array, chunks: Chunks, files: Files) -> da.Array:
    staged, name = task_name("stage"), task_name("transpose")
    places = [at for at, _ in regions(slabs.chunks)]
    layer: dict[Any, Any] = {}
    for at in places:
        stage = partial(_stage, files, slabs.dtype)
        layer[(staged, *at)] = Task((staged, *at), stage, TaskRef((slabs.name, *at)))
    layer[staged] = Task(staged, partial(_Staged, places), *map(TaskRef, list(layer)))
    columns, column_of = dict(regions(slabs.chunks[1:])), owners(chunks[1:], slabs.chunks[1:])
    for at, part in regions(chunks[1:]):
        column = tuple(axis[i] for axis, i in zip(column_of, at, strict=True))
        cut = _Cut(slabs.numblocks[0], column, within(part, columns[column]))
        layer[(name, 0, *at)] = Task((name, 0, *at), cut, TaskRef(staged))
    return da.Array(Work(slabs.dask, []).then(name, layer, []).graph, name, chunks, slabs.dtype)


def _stage(files: Files, dtype: np.dtype, values: np.ndarray) -> _Slab:
    slab = _Slab(f"{files.prefix}.{uuid.uuid4().hex}", values.shape, dtype)
    try:
        with open(slab.path, "wb") as file:
            file.write(np.ascontiguousarray(values, dtype).ravel().data)
    except OSError as error:
        raise RunError(
            f"cannot write scratch data in {os.path.dirname(slab.path)}: {error.strerror}; "
            "free some space or set scratch to another folder"
        ) from error
    return slab


@dataclass(frozen=True)
class _Cut:
    n_slabs: int
    column: tuple[int, ...]
    strip: tuple[slice, ...]

    def __call__(self, staged: _Staged) -> np.ndarray:
        slabs = [staged.slabs[(t, *self.column)] for t in range(self.n_slabs)]
        shape = sum(slab.shape[0] for slab in slabs), *(s.stop - s.start for s in self.strip)
        out, step = np.empty(shape, slabs[0].dtype), 0
        for slab in (slab for slab in slabs if slab.shape[0] and out.size):
            values = np.memmap(slab.path, slab.dtype, "r", 0, slab.shape)
            out[step : step + len(values)] = values[(slice(None), *self.strip)]
            step += len(values)
        return out
