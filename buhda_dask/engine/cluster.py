"""Running passes on a `distributed` cluster, without ever waiting for what cannot come."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import List, Task, TaskRef
from dask.utils import key_split
from distributed import Client, Future, KilledWorker

from .._errors import InputError, RunError
from .plan import Resources
from .progress import Progress, logger
from .source import Work, task_name
from .threads import FAN_IN
from .workers import TICK, Workers, patience

_RETRIES = 1
BUNDLE = 32  # blocks a task
FETCHED = 4  # partial results that the driver adds up itself


def _of_bundle(function: Callable[[Any], Any], combine: Callable[[list], Any], held: list) -> Any:
    parts: list[Any] = []
    for start in range(0, len(held), 8):
        parts = [combine([*parts, *map(function, held[start : start + 8])])]
    return parts[0]


class _WorkerLostError(Exception):
    pass


class Cluster:
    def __init__(self, progress: Progress, client: Client) -> None:
        self.progress = progress
        self._client = client
        self.workers = Workers(client)
        self._passes: list[Future] = []
        self._futures = [self._passes]
        self._released = 0.0
        self._paused: set[str] = set()  # or about to close
        self._done = 0

    def wait_for_workers(self) -> dict[str, dict[str, Any]]:
        return self.workers.wait()

    def resources(self, scratch: str | None) -> Resources:
        return self.workers.resources(scratch)

    def on_every_worker(self, function: Callable[[], None]) -> None:
        for address, error in self.workers.run(function, on_error="return").items():
            if isinstance(error, InputError):
                raise InputError(f"worker {address} {error}") from error

    def _submit(self, work: Work) -> list[Future]:
        self.progress.start_pass(work.n_blocks or len(work.keys))
        self._release_passes()
        graph = da.optimize(work.graph, work.keys)
        futures = list(self._client.get(graph, work.keys, sync=False, retries=_RETRIES))
        self._futures.append(futures)
        return futures

    def hold(self, work: Work) -> list[Future]:
        futures = self._submit(work)
        self._wait(futures, futures)
        return futures

    def stream(self, work: Work, each: Callable[[Any], None]) -> None:
        """Hand over the answers as they come."""
        futures = self._submit(work)
        waiting = futures[:]

        def take_finished() -> None:
            ready = [future for future in waiting if future.status == "finished"]
            waiting[:] = set(waiting) - set(ready)
            for answer in self._fetch(ready, futures) if ready else ():
                each(answer)

        try:
            while waiting:
                self._wait(futures, futures, meanwhile=take_finished)
                take_finished()
        finally:
            self.release(futures)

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
        that loses a worker, or whose worker pauses, is submitted afresh.
        """
        while True:
            holders = self._locate(held)
            graph, first, last = self._pass(held, holders, function, combine)
            # Holding the partial results would keep them all in memory at once.
            watched = first if self.progress.stage != "sampling" else []
            keys = list(dict.fromkeys([*watched, *last]))
            futures = list(self._client.get(graph, keys, sync=False))
            # A client sends one message in 10 ms, so quick passes are let go several at a time.
            if time.monotonic() - self._released > TICK:
                self._release_passes()
            self._passes += futures
            with contextlib.suppress(_WorkerLostError):
                pinned = set(holders) - self._paused
                return combine(self._fetch(futures[-len(last) :], futures, pinned))
            self._release_passes()
            logger.info("a worker has left or paused: repeating the pass")

    def _release_passes(self) -> None:
        self.release(self._passes)
        self._released = time.monotonic()

    def _pass(
        self,
        held: list[Future],
        holders: dict[str, list[int]],
        function: Callable[[Any], Any],
        combine: Callable[[list], Any],
    ) -> tuple[HighLevelGraph, list[Any], list[Any]]:
        """Its graph, the keys of its bundles, and those of the results to fetch."""
        name = task_name(self.progress.stage.split()[0])
        layers = {}
        for worker, blocks in holders.items():
            tasks = max(self.workers.threads.get(worker, 1), -(-len(blocks) // BUNDLE))
            bundles = {
                (name, int(bundle[0])): List(*(TaskRef(held[i].key) for i in bundle))
                for bundle in np.array_split(blocks, min(tasks, len(blocks)))
            }
            layer = {k: Task(k, _of_bundle, function, combine, some) for k, some in bundles.items()}
            pin = None if worker in self._paused else {"workers": [worker]}
            layers[worker] = MaterializedLayer(layer, annotations=pin)
        level = first = [key for layer in layers.values() for key in layer]
        name = task_name("reduce")
        sums: dict[Any, Task] = {}
        while len(level) > FETCHED:
            parts = {
                (name, len(level), i): level[i : i + FAN_IN] for i in range(0, len(level), FAN_IN)
            }
            sums |= {k: Task(k, combine, List(*map(TaskRef, some))) for k, some in parts.items()}
            level = list(parts)
        needs: dict[str, set[str]] = {worker: set() for worker in layers} | {name: set(layers)}
        return HighLevelGraph(layers | {name: MaterializedLayer(sums)}, needs), first, level

    def _locate(self, held: list[Future]) -> dict[str, list[int]]:
        while True:
            self._wait(held, [])
            client = self._client
            keys = [future.key for future in held]
            who_has = self.workers.ask(client.sync, client.scheduler.who_has, keys=keys)
            if all(who_has.get(future.key) for future in held):
                break
            self.workers.running()
            time.sleep(TICK)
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
        self,
        futures: list[Future],
        watched: list[Future],
        pinned: set[str] | None = None,
        meanwhile: Callable[[], None] = lambda: None,
    ) -> None:
        for future in futures:
            held_up_since = time.monotonic()
            while future.status != "finished":
                if _has_succeeded(future):
                    continue
                meanwhile()
                done = sum(f.status == "finished" for f in watched)
                self.progress.update(done / max(len(watched), 1))
                for failed in (f for f in futures if f.status == "error"):
                    _has_succeeded(failed)
                running = self.workers.running()
                self._paused = self.workers.threads.keys() - running.keys()
                if pinned and not pinned <= running.keys():
                    raise _WorkerLostError
                if not (self._paused and running) or done != self._done:
                    held_up_since = time.monotonic()
                    self._done = done
                elif time.monotonic() - held_up_since > patience() and self._is_stuck(running):
                    raise RunError(
                        f"worker {min(self._paused)} has been short of memory for {patience():g} "
                        "s, and holds up the run: give it more memory, or restart it"
                    )

    def _is_stuck(self, running: dict[str, Any]) -> bool:
        """Whether only paused workers have tasks."""
        client = self._client
        tasks = self.workers.ask(client.sync, client.scheduler.processing, workers=list(running))
        return all(key_split(key) == "buhda-driver" for keys in tasks.values() for key in keys)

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
        error = future.exception(timeout=TICK)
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
