"""Arrays kept between passes: in memory while the process's allowance lasts, then in scratch."""

import copy
import tempfile
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np

from .._errors import RunError
from .scratch import Stored


class Storage(NamedTuple):
    memory: int  # bytes a process may keep, over all runs
    scratch: str | None  # None for the worker's own folder, or the system's


def scratch_folder(storage: Storage) -> str:
    """Return the folder that was asked for, or else the worker's own, or else the system's."""
    if storage.scratch is not None:
        return storage.scratch
    from distributed import get_worker

    try:
        return str(get_worker().local_directory)
    except ValueError:
        return tempfile.gettempdir()


_lock = threading.RLock()
_in_memory: "weakref.WeakSet[Stash]" = weakref.WeakSet()


class Stash:
    def __init__(self, arrays: dict[str, np.ndarray], storage: Storage, room: int = 0) -> None:
        """In scratch it leaves `room` bytes, for whatever takes its place."""
        self._storage = storage
        self.resident = sum(array.nbytes for array in arrays.values())
        self._content: Stored | dict[str, np.ndarray]
        with _lock:
            free = max(storage.memory - sum(s.resident for s in _in_memory), 0)
            is_resident = self.resident <= free
            if is_resident:
                _in_memory.add(self)
        if is_resident:
            self._content = {k: np.require(a, None, ["C", "A", "W"]) for k, a in arrays.items()}
            return
        self.resident = 0
        folder = scratch_folder(storage)
        try:
            self._content = Stored(arrays, folder, room)
        except OSError as error:
            raise RunError(
                f"cannot write scratch data in {folder}: {error.strerror}; "
                "free some space or set scratch to another folder"
            ) from error

    def open(self) -> dict[str, np.ndarray]:
        return self._content.open() if isinstance(self._content, Stored) else self._content

    def __sizeof__(self) -> int:
        return self.resident + 1024

    def __reduce__(self) -> tuple[Any, ...]:
        return _returned, (type(self), self.open(), self._storage)


class Parcel(Stash):
    """A stash that Dask moves between workers. It sizes its messages by what this declares, and
    would otherwise send all of a retiring worker's scratch in one."""

    def __init__(self, arrays: dict[str, np.ndarray], storage: Storage) -> None:
        super().__init__(arrays, storage)
        self._size = sum(array.nbytes for array in arrays.values())

    def __sizeof__(self) -> int:
        return self._size + 1024


def _returned(kind: type[Stash], arrays: dict[str, np.ndarray], storage: Storage) -> Stash:
    """Dask hands arrays back in one buffer, which the least of them would keep alive."""
    return kind(copy.deepcopy(arrays), storage)
