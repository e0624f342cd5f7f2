"""Running passes on local threads."""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.array as da
import dask.local
import dask.system
import dask.threaded
import psutil
from distributed.system import MEMORY_LIMIT

from .._errors import InputError
from .config import setting
from .plan import Resources
from .progress import Progress
from .source import Work
from .stash import Storage, scratch_folder

FAN_IN = 16


def scratch_space(scratch: str | None) -> tuple[str, int, int]:
    """This process's scratch folder, its device, and its free bytes."""
    folder = scratch_folder(Storage(0, scratch))
    try:
        os.makedirs(folder, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(13, "Permission denied")
    except OSError as error:
        raise InputError(
            f"cannot use {folder} for scratch data: {error.strerror}; name a writable folder"
        ) from error
    return folder, os.stat(folder).st_dev, shutil.disk_usage(folder).free


def own_memory() -> int:
    asked = setting("memory-limit")
    if asked:
        return int(dask.utils.parse_bytes(asked))
    return int(min(MEMORY_LIMIT, psutil.virtual_memory().available + 2**29))


class Threads:
    def __init__(self, progress: Progress, get: Callable[..., Any] | None = None) -> None:
        """`get` is a Dask scheduler that the user has configured."""
        self.progress = progress
        self._get = get or dask.threaded.get
        serial = self._get is dask.local.get_sync
        self._threads = 1 if serial else dask.config.get("num_workers", 0) or dask.system.CPU_COUNT
        self._executor = ThreadPoolExecutor(self._threads, "buhda")

    def resources(self, scratch: str | None) -> Resources:
        folder, _, free = scratch_space(scratch)
        memory = own_memory()
        return Resources(
            0, self._threads, self._threads, memory, folder, free, memory, lambda: folder
        )

    def wait_for_workers(self) -> None:
        """Threads are always there."""

    def on_every_worker(self, function: Callable[[], None]) -> None:
        function()

    def hold(self, work: Work, each: Callable[[Any], None] = lambda answer: None) -> list[Any]:
        self.progress.start_pass(work.n_blocks or len(work.keys))
        waiting = set(work.keys)

        def finished(key: Any, answer: Any, *_: Any) -> None:
            if key in waiting:
                waiting.remove(key)
                each(answer)
            self.progress.update(1 - len(waiting) / len(work.keys))

        options: dict[str, Any] = {}
        if self._get in (dask.threaded.get, dask.local.get_sync):
            options["callbacks"] = [(None, None, None, finished, None)]
        if self._get is dask.threaded.get:
            options["pool"] = self._executor
        try:
            answers = list(self._get(da.optimize(work.graph, work.keys), work.keys, **options))
        except BaseException:
            self.close()  # or tasks that are under way would go on writing scratch data
            raise
        for key, answer in zip(work.keys, answers, strict=True):
            finished(key, answer)  # a scheduler of the user's has no callbacks
        return answers

    def stream(self, work: Work, each: Callable[[Any], None]) -> None:
        """Hand over the answers as they come."""
        self.hold(work, each)

    def compute(self, work: Work) -> list[Any]:
        return self.hold(work)

    def finish(self, collection: Any) -> Any:
        self.progress.start_pass()
        return dask.compute(collection, scheduler=self._get)[0]

    def reduce(
        self, held: list[Any], function: Callable[[Any], Any], combine: Callable[[list[Any]], Any]
    ) -> Any:
        if len(held) == 1:
            return function(held[0])
        parts: list[Any] = []
        for start in range(0, len(held), FAN_IN * self._threads):
            parts += self._executor.map(function, held[start : start + FAN_IN * self._threads])
            parts = [combine(parts)]
            self.progress.update(min((start + FAN_IN * self._threads) / len(held), 1))
        return parts[0]

    def release(self, held: list[Any]) -> None:
        held.clear()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)
