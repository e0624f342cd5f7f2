"""From slabs of a few steps to blocks of whole series, through scratch files.

Each slab is written once and each block reads its strip of every slab, so this takes one task a
slab and one a block, and no more memory than they do. A strip whose file cannot be seen, as
where workers share no folder, is fetched from the worker that wrote it.
"""

import contextlib
import glob
import os
import re
import uuid
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import psutil
from dask.task_spec import Task, TaskRef
from distributed.protocol import dask_deserialize, dask_serialize, deserialize, serialize

from .._errors import RunError
from .._machine import machine_name
from . import peers
from .config import seconds
from .source import Chunks, Work, owners, regions, task_name, within
from .stash import Storage, scratch_folder


def _remove(pattern: str) -> None:
    for path in glob.glob(pattern):
        with contextlib.suppress(OSError):
            os.remove(path)


class SlabLostError(RunError):
    """Dask cannot know that a file has gone with its worker, and so does not make it again."""


class Files:
    """Names a run's files. They remove themselves, but for those of a worker that is killed."""

    def __init__(self, shared: str | None, storage: Storage) -> None:
        self._name = f"buhda-{machine_name()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
        self._shared = shared
        self._storage = storage
        if shared is not None:
            _remove_abandoned(shared)
            weakref.finalize(self, _remove, self._pattern(shared))  # not in a pickled copy

    def _pattern(self, folder: str) -> str:
        return f"{glob.escape(os.path.join(folder, self._name))}.*"

    def new_path(self) -> str:
        folder = self._shared or scratch_folder(self._storage)
        with contextlib.suppress(OSError):  # writing the file will tell
            os.makedirs(folder, exist_ok=True)
        return os.path.join(folder, f"{self._name}.{uuid.uuid4().hex}.first")

    def close(self) -> None:
        if self._shared is not None:
            _remove(self._pattern(self._shared))


def _remove_abandoned(folder: str) -> None:
    """What a killed run on this machine has left."""
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            ours = re.match(rf"buhda-{re.escape(machine_name())}-(\d+)-[0-9a-f]{{8}}\.", name)
            if ours and not psutil.pid_exists(int(ours[1])):
                _remove(glob.escape(os.path.join(folder, name)))


class _Slab:
    """A file that lasts as long as Dask holds this anywhere: each copy has its own hard link."""

    def __init__(
        self, path: str, shape: tuple[int, ...], dtype: np.dtype, writer: str | None
    ) -> None:
        self.path = path
        self.shape = shape
        self.dtype = dtype
        self.writer = writer
        weakref.finalize(self, _discard, path, writer)

    def __reduce__(self) -> tuple[Any, ...]:
        link = f"{self.path.rpartition('.')[0]}.{uuid.uuid4().hex}"
        try:
            os.link(self.path, link)
        except OSError:  # it lies on another node
            _tell(self.writer, _link, self.path, link)
        return _Slab, (link, self.shape, self.dtype, self.writer)


def _tell(writer: str | None, function: Callable[..., None], *args: Any) -> None:
    if writer is not None and (worker := peers.own_worker()) is not None:
        peers.tell(worker, writer, function, *args)


def _through_any_link(path: str, use: Callable[[str], Any]) -> Any:
    """A copy can arrive before the writer has made its link, and other links go at any time."""
    links = [path]
    while links:
        with contextlib.suppress(FileNotFoundError):
            return use(links[0])
        links = glob.glob(f"{glob.escape(path.rpartition('.')[0])}.*")
    raise FileNotFoundError(path)


# Links whose copies were dropped before the writer was told, by another worker, to make them.
_unwanted: set[str] = set()


def _link(path: str, link: str) -> None:
    if link in _unwanted:
        _unwanted.remove(link)
        return
    with contextlib.suppress(OSError):
        _through_any_link(path, lambda existing: os.link(existing, link))


def _unlink(link: str) -> None:
    if os.path.exists(link):
        _remove(glob.escape(link))
    else:
        _unwanted.add(link)


def _discard(path: str, writer: str | None) -> None:
    if os.path.exists(path):
        _remove(glob.escape(path))
    else:
        _tell(writer, _unlink, path)


class _Staged:
    """All the slabs, so that a block depends on one task."""

    def __init__(self, key: str, places: list[tuple[int, ...]], *slabs: _Slab) -> None:
        peers.own_worker()  # which will remove them
        self.key = key
        self.slabs = dict(zip(places, slabs, strict=True))


# Dask drops a spilled copy unread, which would leave its links. So only the key is spilled.
_spilled: dict[str, _Staged] = {}


@dask_serialize.register(_Staged)
def _send(staged: _Staged, context: dict[str, Any] | None = None) -> Any:
    sent: _Staged | str = staged
    if "recipient" not in (context or {}) and (worker := peers.own_worker()) is not None:
        _spilled[sent := staged.key] = staged
        peers.once_dropped(worker, staged.key, partial(_spilled.pop, staged.key, None))
    return serialize(sent, serializers=["pickle"], on_error="raise")


@dask_deserialize.register(_Staged)
def _receive(header: dict[str, Any], frames: list[Any]) -> Any:
    sent = deserialize(header, frames)
    return _spilled[sent] if isinstance(sent, str) else sent


def transposed(slabs: da.Array, chunks: Chunks, files: Files) -> da.Array:
    """Rechunk `slabs`, which hold few steps each, into whole series by way of scratch files."""
    staged, name = task_name("stage"), task_name("transpose")
    places = [at for at, _ in regions(slabs.chunks)]
    layer: dict[Any, Any] = {}
    for at in places:
        stage = partial(_stage, files, slabs.dtype)
        layer[(staged, *at)] = Task((staged, *at), stage, TaskRef((slabs.name, *at)))
    layer[staged] = Task(staged, partial(_Staged, staged, places), *map(TaskRef, list(layer)))
    columns = dict(regions(slabs.chunks[1:]))
    column_of = owners(chunks[1:], slabs.chunks[1:])
    for at, part in regions(chunks[1:]):
        column = tuple(axis[i] for axis, i in zip(column_of, at, strict=True))
        cut = _Cut(slabs.numblocks[0], column, within(part, columns[column]))
        layer[(name, 0, *at)] = Task((name, 0, *at), cut, TaskRef(staged))
    return da.Array(Work(slabs.dask, []).then(name, layer, []).graph, name, chunks, slabs.dtype)


def _stage(files: Files, dtype: np.dtype, values: np.ndarray) -> _Slab:
    worker = peers.own_worker()
    slab = _Slab(files.new_path(), values.shape, dtype, worker and worker.address)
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
        peers.own_worker()  # which holds a copy of each slab, and will remove it
        slabs = [staged.slabs[(t, *self.column)] for t in range(self.n_slabs)]
        out = np.empty(_shape([slab.shape for slab in slabs], self.strip), slabs[0].dtype)
        step = 0
        elsewhere: dict[str | None, list[tuple[int, _File]]] = defaultdict(list)
        for slab in (slab for slab in slabs if slab.shape[0] and out.size):
            file = (slab.path, slab.dtype, slab.shape)
            try:
                out[step : step + slab.shape[0]] = _strip(*file, self.strip)
            except FileNotFoundError:
                elsewhere[slab.writer].append((step, file))
            step += slab.shape[0]
        for writer, wanted in elsewhere.items():
            steps = [start + k for start, file in wanted for k in range(file[2][0])]
            out[steps] = _fetched(writer, [file for _, file in wanted], self.strip)
        return out


_File = tuple[str, np.dtype, tuple[int, ...]]


def _shape(slabs: list[tuple[int, ...]], strip: tuple[slice, ...]) -> tuple[int, ...]:
    return sum(shape[0] for shape in slabs), *(side.stop - side.start for side in strip)


def _strip(path: str, dtype: np.dtype, shape: tuple[int, ...], strip: tuple[slice, ...]) -> Any:
    return np.asarray(np.memmap(path, dtype, "r", 0, shape)[(slice(None), *strip)])


def _strips(files: list[_File], strip: tuple[slice, ...]) -> np.ndarray:
    out = np.empty(_shape([shape for *_, shape in files], strip), files[0][1])
    step = 0
    for path, dtype, shape in files:
        read = partial(_strip, dtype=dtype, shape=shape, strip=strip)
        out[step : step + shape[0]] = _through_any_link(path, read)
        step += shape[0]
    return out


def _fetched(writer: str | None, files: list[_File], strip: tuple[slice, ...]) -> Any:
    try:
        if writer is None or (worker := peers.own_worker()) is None:
            raise FileNotFoundError(files[0][0])
        return peers.call(worker, writer, _strips, files, strip).result(seconds("worker-timeout"))
    except OSError as error:
        raise SlabLostError(
            f"scratch data was lost with worker {writer}: run again, or set scratch to a folder "
            "that all workers share, which outlives any of them"
        ) from error
