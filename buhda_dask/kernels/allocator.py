"""Keeping freed memory for the length of a task.

Dask starts its workers with glibc set to return every freed array to the system. Code that makes
many temporary arrays then spends nearly half of its time faulting them back in.
"""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # the parameters of mallopt(3)
_USUAL_MMAP_THRESHOLD = 2**17
_LARGEST_KEPT, _MOST_KEPT = 2**24, 2**26  # bytes

_lock = threading.Lock()
_users: set[object] = set()


@contextlib.contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """Does nothing unless glibc was told to trim."""
    threshold = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    libc = ctypes.CDLL(None) if threshold.isdigit() and os.name == "posix" else None
    if libc is None or not hasattr(libc, "malloc_trim"):
        yield
        return
    with _lock:
        _users.add(user := object())
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT)
        libc.mallopt(_M_TRIM_THRESHOLD, _MOST_KEPT)
    try:
        yield
    finally:
        with _lock:
            _users.remove(user)
            if not _users:
                libc.mallopt(_M_MMAP_THRESHOLD, _USUAL_MMAP_THRESHOLD)
                libc.mallopt(_M_TRIM_THRESHOLD, int(threshold))
                libc.malloc_trim(0)
