"""The seam to checkpoints: every pass is a request whose answer may already be known."""

import hashlib
from collections.abc import Callable
from dataclasses import astuple, is_dataclass
from typing import Any

import numpy as np

Answer = dict[str, np.ndarray]


class Journal:
    """Remembers nothing. `jobs.checkpoint` has the one that does."""

    keeps = False

    def bind(self, digest: int) -> None:
        """Learn the checksum of the data, before any pass is recalled."""

    def refuse_other_data(self) -> None:
        """Raise the error for a checkpoint whose partial sums are of other values."""

    def recall(self, request: Any, compute: Callable[[], Answer]) -> Answer:
        return compute()

    def parts(self, name: str) -> list[Answer]:
        """All that `add_part` was given under `name`."""
        return []

    def add_part(self, name: str, part: Answer) -> None:
        """For a long pass, which is kept as its tasks finish."""


def fingerprint(request: Any) -> tuple[str, np.ndarray]:
    """A hash of nested values, and apart from it their floats, whose last bits can differ."""
    floats = [np.empty(0)]
    digest = hashlib.blake2b(digest_size=16)

    def absorb(item: Any) -> None:
        if is_dataclass(item) and not isinstance(item, type):
            item = astuple(item)
        if isinstance(item, tuple | list):
            digest.update(b"(%d" % len(item))
            for part in item:
                absorb(part)
        elif item is None or isinstance(item, str):
            digest.update(repr(item).encode())
        else:
            array = np.asarray(item)
            digest.update(repr(array.shape).encode())
            if array.dtype.kind == "f":
                floats.append(array.ravel())
            else:
                digest.update(array.astype("<i8").tobytes())

    absorb(request)
    return digest.hexdigest(), np.concatenate(floats)
