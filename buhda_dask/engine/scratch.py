"""Arrays in scratch files. These have no name, so the system frees them however the process ends.

Space that is given up is written over, which costs far less than making a file longer.
"""

import mmap
import tempfile
import threading
import weakref

import numpy as np

_FILE_BYTES = 2**30  # blocks share files, or a large panel would run out of descriptors
_ALIGNMENT = 64


def _round_up(size: int, grain: int) -> int:
    return -(-size // grain) * grain


class _File:
    def __init__(self, folder: str) -> None:
        self.handle = tempfile.TemporaryFile(prefix="buhda-", dir=folder)  # noqa: SIM115
        self.folder = folder
        self.lock = threading.Lock()
        self.size = 0
        self.free: list[range] = []
        weakref.finalize(self, self.handle.close)


_lock = threading.RLock()
_files: "weakref.WeakSet[_File]" = weakref.WeakSet()
# One a thread, so that no write waits for another.
_growing: "weakref.WeakValueDictionary[tuple[str, int], _File]" = weakref.WeakValueDictionary()


def _reserve(folder: str, length: int, room: int) -> tuple[_File, range]:
    key = (folder, threading.get_ident())
    with _lock:
        for used in _files:
            for space in used.free if used.folder == folder else ():
                if len(space) >= length:
                    used.free.remove(space)
                    return used, space
        file = _growing.get(key)
        if file is None or file.size >= _FILE_BYTES:
            file = _growing[key] = _File(folder)
            _files.add(file)
        start = file.size
        file.size += _round_up(max(length, room), mmap.ALLOCATIONGRANULARITY)
        return file, range(start, file.size)


class _Map(mmap.mmap):
    owner: "Stored"  # whose space must not be given up while arrays lie in it


class Stored:
    def __init__(self, arrays: dict[str, np.ndarray], folder: str, room: int) -> None:
        """Takes `room` bytes of the file at least, but only what it writes of the disk."""
        self._layout = {}
        self._length = 0
        for name, array in arrays.items():
            offset = _round_up(self._length, _ALIGNMENT) if array.size else 0
            self._layout[name] = array.shape, array.dtype, offset
            self._length = max(self._length, offset + array.nbytes)
        self._file, self._space = _reserve(folder, self._length, room)
        weakref.finalize(self, self._file.free.append, self._space)
        with self._file.lock:
            for name, array in arrays.items():
                if array.size:
                    self._file.handle.seek(self._space.start + self._layout[name][2])
                    self._file.handle.write(np.ascontiguousarray(array).data)
            self._file.handle.flush()

    def open(self) -> dict[str, np.ndarray]:
        """Only the rows that are used get read."""
        # Copy-on-write, never written: read-only arrays would make every kernel compile twice.
        descriptor = self._file.handle.fileno()
        start = self._space.start
        mapped = _Map(descriptor, self._length, access=mmap.ACCESS_COPY, offset=start)
        mapped.owner = self
        return {
            name: np.ndarray(shape, dtype, mapped, offset)
            for name, (shape, dtype, offset) in self._layout.items()
        }
