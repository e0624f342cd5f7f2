"""Running passes on a `distributed` cluster, without ever waiting for what cannot come."""

import importlib.metadata
import os
import socket
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
from distributed import Client, Future, KilledWorker
from distributed.system import MEMORY_LIMIT

from .._errors import InputError, RunError
from .._version import __version__
from .config import seconds
from .plan import Resources
from .progress import Progress, logger
from .source import Work, task_name
from .threads import FAN_IN, own_memory, scratch_space

_TICK = 0.25  # seconds between looks at a pass that is not done
_RETRIES = 1
BUNDLE = 32  # blocks a task
FETCHED = 4  # partial results that the driver adds up itself


def patience() -> float:
    """Seconds to wait for a worker, at the start or after losing them all."""
    return seconds("worker-timeout")


def _installed_version() -> Callable[[], str]:
    # A nested function travels by value, so it also runs where this package is missing.
    def version() -> str:
        try:
            return str(importlib.import_module("buhda_dask._version").__version__)
        except ImportError as error:
            return f"none ({error})"

    return version


def _scratch_space(scratch: str | None, dask_worker: Any) -> tuple[str, str, int, int]:
    return socket.gethostname(), *scratch_space(scratch or dask_worker.local_directory)


def _of_bundle(function: Callable[[Any], Any], combine: Callable[[list], Any], held: list) -> Any:
    parts: list[Any] = []
    for start in range(0, len(held), 8):
        parts = [combine([*parts, *map(function, held[start : start + 8])])]
    return parts[0]


class _WorkerLostError(Exception):
    pass


class Cluster:
    def __init__(self, progress: Progress, client: Client) -> None:
        self.progress, self._client = progress, client
        self._idle_since: float | None = None
        self._futures: list[list[Future]] = []
        self._threads: dict[str, int] = {}

    def _workers(self) -> dict[str, dict[str, Any]]:
        """The running workers. Raises once there has been none for too long."""
        if self._client.status != "running":
            raise RunError("the connection to the scheduler was lost")
        known = self._client.scheduler_info(n_workers=-1)["workers"]
        running = {name: w for name, w in known.items() if w.get("status", "running") == "running"}
        self._threads = {name: worker["nthreads"] for name, worker in known.items()}
        if running:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
            logger.info("waiting up to %g s for a worker", patience())
        elif time.monotonic() - self._idle_since > patience():
            cause = "every worker has been short of memory" if known else "there were no workers"
            raise RunError(
                f"{cause} for {patience():g} s: start workers or give them more memory, or wait "
                "longer with --wait (buhda.worker-timeout in Dask's configuration)"
            )
        return running

    def wait_for_workers(self) -> dict[str, dict[str, Any]]:
        while not (workers := self._workers()):
            time.sleep(_TICK)
        for address, version in self._client.run(_installed_version(), on_error="ignore").items():
            if version != __version__:
                raise RunError(
                    f"worker {address} has buhda-dask version {version}, but this is "
                    f"{__version__}: install the same version on every worker"
                )
        return workers

    def resources(self, scratch: str | None) -> Resources:
        workers = list(self.wait_for_workers().values())
        spaces = self._client.run(_scratch_space, scratch, on_error="return").values()
        for space in spaces:
            if isinstance(space, ValueError):
                raise space
        found = [space for space in spaces if isinstance(space, tuple)]
        disks = {(host, device): free for host, _, device, free in found}
        return Resources(
            len(workers),
            sum(w["nthreads"] for w in workers),
            max(w["nthreads"] for w in workers),
            min(w["memory_limit"] or MEMORY_LIMIT // len(workers) for w in workers),
            scratch or "the workers' local directories",
            sum(disks.values()) if disks else 2**62,
            own_memory(),
            partial(self._shared_folder, scratch or os.path.dirname(workers[0]["local_directory"])),
        )

    def all_see(self, folder: str) -> bool:
        """Whether a file made here in `folder` appears on every worker."""
        try:
            with tempfile.NamedTemporaryFile(prefix="buhda-", dir=folder) as probe:
                seen = self._client.run(os.path.exists, probe.name, on_error="ignore")
        except OSError:
            return False
        return all(seen.values())

    def _shared_folder(self, folder: str) -> str | None:
        try:
            with tempfile.NamedTemporaryFile(prefix="buhda-", dir=folder) as probe:
                os.link(probe.name, f"{probe.name}.link")  # not every file system can
                os.remove(f"{probe.name}.link")
        except OSError:
            return None
        return folder if self.all_see(folder) else None

    def on_every_worker(self, function: Callable[[], None]) -> None:
        for address, error in self._client.run(function, on_error="return").items():
            if isinstance(error, InputError):
                raise InputError(f"worker {address} {error}") from error

    def hold(self, work: Work) -> list[Future]:
        self.progress.start_pass(len(work.keys))
        graph = da.optimize(work.graph, work.keys)
        futures = list(self._client.get(graph, work.keys, sync=False, retries=_RETRIES))
        self._futures.append(futures)
        self._wait(futures, futures)
        return futures

    def compute(self, work: Work) -> list[Any]:
        futures = self.hold(work)
        try:
            return self._fetch(futures, futures)
        finally:
            self.release(futures)

    def finish(self, collection: Any) -> Any:
        self.progress.start_pass()
        futures = [self._client.compute(collection, retries=_RETRIES)]
        self._futures.append(futures)
        try:
            return self._fetch(futures, futures)[0]
        finally:
            self.release(futures)

    def reduce(
        self, held: list[Future], function: Callable[[Any], Any], combine: Callable[[list], Any]
    ) -> Any:
        """A task takes several blocks of one worker, as a late pass costs less than a task does.

        It is pinned there, or idle workers would steal it and drag the blocks along. So a round
        that loses a worker is submitted afresh.
        """
        while True:
            futures: list[Future] = []
            try:
                holders, threads = self._locate(held), self._threads
                name = task_name(self.progress.stage.split()[0])
                for worker, blocks in holders.items():
                    tasks = min(max(threads.get(worker, 1), -(-len(blocks) // BUNDLE)), len(blocks))
                    cuts = pairwise(len(blocks) * k // tasks for k in range(tasks + 1))
                    bundles = [blocks[start:stop] for start, stop in cuts]
                    futures += self._client.map(
                        partial(_of_bundle, function, combine),
                        [[held[i] for i in bundle] for bundle in bundles],
                        key=[(name, bundle[0]) for bundle in bundles],
                        workers=[worker],
                    )
                level, name = futures[:], task_name("reduce")
                while len(level) > FETCHED:
                    level = self._client.map(
                        combine,
                        [level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)],
                        key=[(name, len(level), i) for i in range(0, len(level), FAN_IN)],
                    )
                # Holding the partial results would keep them all in memory at once.
                watched = futures if self.progress.stage != "sampling" else []
                futures = [*watched, *level]
                return combine(self._fetch(level, watched, set(holders)))
            except _WorkerLostError:
                logger.info("a worker has left: repeating the pass")
            finally:
                for future in futures:
                    future.release()

    def _locate(self, held: list[Future]) -> dict[str, list[int]]:
        while True:
            self._wait(held, [])
            who_has = self._client.who_has(held)
            if all(who_has.get(future.key) for future in held):
                break
            self._workers()
            time.sleep(_TICK)
        holders = defaultdict(list)
        for i, future in enumerate(held):
            holders[who_has[future.key][0]].append(i)
        return holders

    def _fetch(
        self, futures: list[Future], watched: list[Future], pinned: set[str] | None = None
    ) -> list[Any]:
        allowed = 2.0
        while True:
            self._wait(futures, watched, pinned)
            try:
                gather = partial(self._client.gather, futures, asynchronous=True)
                return list(self._client.sync(gather, callback_timeout=allowed))
            except TimeoutError:  # a large result, or one lost with its worker
                allowed *= 2

    def _wait(
        self, futures: list[Future], watched: list[Future], pinned: set[str] | None = None
    ) -> None:
        for future in futures:
            while future.status != "finished":
                if _has_succeeded(future):
                    continue
                done = sum(f.status == "finished" for f in watched)
                self.progress.update(done / max(len(watched), 1))
                for failed in (f for f in futures if f.status == "error"):
                    _has_succeeded(failed)
                self._workers()
                if pinned and not pinned <= self._client.nthreads().keys():
                    raise _WorkerLostError

    def release(self, held: list[Future]) -> None:
        for future in held:
            future.release()
        held.clear()

    def close(self) -> None:
        for futures in self._futures:
            self.release(futures)


def _has_succeeded(future: Future) -> bool:
    """Waits one tick at most. Raises the task's error, if it has failed."""
    try:
        error = future.exception(timeout=_TICK)
    except TimeoutError:
        return False
    except CancelledError as cancelled:
        error = cancelled
    if isinstance(error, KilledWorker):
        raise RunError(
            f"workers keep dying on task {error.task}, most likely for lack of memory: "
            "give each more memory, or fewer threads"
        ) from error
    if isinstance(error, CancelledError) or future.status == "cancelled":
        raise RunError("the scheduler was lost, or cancelled the run") from error
    if error is not None:
        raise error
    return True
