"""Arrays kept between passes: in memory while the process's allowance lasts, then in scratch.

Scratch files have no name, so the system frees them however the process ends.
"""

import mmap
import tempfile
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from .._errors import RunError
from ..blocks.memory import Buffers

_FILE_BYTES = 2**30  # stashes share files, or a large panel would run out of descriptors


class Storage(NamedTuple):
    memory: int  # bytes a process may keep, over all runs
    scratch: str | None  # None for the worker's own folder, or the system's


def scratch_folder(storage: Storage) -> str:
    if storage.scratch is not None:
        return storage.scratch
    from distributed import get_worker

    try:
        return str(get_worker().local_directory)
    except ValueError:
        return tempfile.gettempdir()


class _File:
    def __init__(self, folder: str) -> None:
        self.handle = tempfile.TemporaryFile(prefix="buhda-", dir=folder)  # noqa: SIM115
        self.lock, self.size = threading.Lock(), 0
        self.spare = Buffers()  # of the thread that writes here
        weakref.finalize(self, self.handle.close)

    def append(self, arrays: list[np.ndarray]) -> tuple[int, list[int], int]:
        """Returns where the arrays begin, each one's offset from there, and their length."""
        grain = mmap.ALLOCATIONGRANULARITY
        with self.lock:
            start, offsets, length = -(-self.size // grain) * grain, [], 0
            for array in arrays:
                offsets.append(-(-length // 64) * 64 if array.size else 0)
                if array.size:
                    self.handle.seek(start + offsets[-1])
                    self.handle.write(np.ascontiguousarray(array).data)
                    length = offsets[-1] + array.nbytes
            self.handle.flush()
            self.size = start + length
        return start, offsets, length


_lock = threading.RLock()
_in_memory: "weakref.WeakSet[Stash]" = weakref.WeakSet()
_files: "weakref.WeakValueDictionary[tuple[str, int], _File]" = weakref.WeakValueDictionary()


def _open_file(folder: str) -> _File:
    key = (folder, threading.get_ident())  # one a thread, so that no write waits for another
    with _lock:
        file = _files.get(key)
        if file is None or file.size >= _FILE_BYTES:
            full, file = file, _File(folder)
            _files[key] = file
            if full is not None:
                file.spare, full.spare = full.spare, file.spare
        return file


def spare_buffers(storage: Storage, size: int) -> Buffers | None:
    """Where to make `size` bytes that are bound for scratch, without faulting in new memory."""
    with _lock:
        if _fits(size, storage):
            return None
        file = _files.get((scratch_folder(storage), threading.get_ident()))
        return file and file.spare


def _fits(size: int, storage: Storage) -> bool:
    return sum(stash.resident for stash in _in_memory) + size <= storage.memory


class Stash:
    def __init__(self, arrays: dict[str, np.ndarray], storage: Storage) -> None:
        self._storage = storage
        self.resident = sum(array.nbytes for array in arrays.values())
        with _lock:
            if _fits(self.resident, storage):
                _in_memory.add(self)
                self._arrays = {
                    name: np.require(a, None, ["C", "A", "W"]) for name, a in arrays.items()
                }
                return
        self.resident, folder = 0, scratch_folder(storage)
        try:
            self._file = _open_file(folder)
            self._start, offsets, self._length = self._file.append(list(arrays.values()))
        except OSError as error:
            raise RunError(
                f"cannot write scratch data in {folder}: {error.strerror}; "
                "free some space or set scratch to another folder"
            ) from error
        self._layout = {
            name: (array.shape, array.dtype, offset)
            for (name, array), offset in zip(arrays.items(), offsets, strict=True)
        }

    def open(self) -> dict[str, np.ndarray]:
        """The arrays. From scratch, only the rows that are used get read."""
        if hasattr(self, "_arrays"):
            return self._arrays
        # Copy-on-write, never written: read-only arrays would make every kernel compile twice.
        mapped = mmap.mmap(
            self._file.handle.fileno(), self._length, access=mmap.ACCESS_COPY, offset=self._start
        )
        return {
            name: np.ndarray(shape, dtype, mapped, offset)
            for name, (shape, dtype, offset) in self._layout.items()
        }

    def __sizeof__(self) -> int:
        return self.resident + 1024

    def __reduce__(self) -> tuple[Any, ...]:
        return Stash, (self.open(), self._storage)
