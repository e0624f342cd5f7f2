"""What a cluster's workers are and have. Every question to them has a time limit."""

import contextlib
import importlib
import os
import socket
import tempfile
import time
import uuid
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from distributed import Client, Future

from .._errors import InputError, RunError
from .._version import __version__
from .config import seconds
from .interrupts import stop_if_asked
from .plan import Resources
from .progress import logger
from .source import task_name
from .threads import own_memory, scratch_space

TICK = 0.25  # seconds between looks at what is not done
_LEAST_ANSWER_SECONDS = 25.0  # a busy scheduler or worker can be silent for many seconds
_SETTLED_SECONDS = 1.0  # without a new worker, after which a cluster that was starting has started


def patience() -> float:
    """Seconds to wait for a worker, or for an answer from the scheduler."""
    return seconds("worker-timeout")


def _installed_version() -> Callable[[], str]:
    # A nested function travels by value, so it also runs where this package is missing.
    def version() -> str:
        try:
            return str(importlib.import_module("buhda_dask._version").__version__)
        except ImportError as error:
            return f"none ({error})"

    return version


class _Node(NamedTuple):
    host: str
    memory: int
    folder: str
    device: int
    free: int


def _node(scratch: str | None, dask_worker: Any) -> _Node:
    from distributed.system import MEMORY_LIMIT

    space = scratch_space(scratch or dask_worker.local_directory)
    return _Node(socket.gethostname(), MEMORY_LIMIT, *space)


def _mark(paths: dict[str, str], wanted: bool, dask_worker: Any) -> None:
    with contextlib.suppress(OSError):
        (os.mkdir if wanted else os.rmdir)(paths[dask_worker.address])


def _first_seen(paths: list[str]) -> str | None:
    return next(filter(os.path.exists, paths), None)


class Workers:
    def __init__(self, client: Client) -> None:
        if client.asynchronous:
            raise InputError(
                "this Dask client is asynchronous, and buhda-dask blocks: make a plain "
                "Client(address), and from a coroutine call it through asyncio.to_thread"
            )
        self._client = client
        self._idle_since: float | None = None
        self._demand: Future | None = None
        self.threads: dict[str, int] = {}  # of every worker, running or not

    def ask(self, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Call one of the client's methods."""
        limit = max(patience(), _LEAST_ANSWER_SECONDS)
        try:
            return method(*args, callback_timeout=limit, **options)
        except TimeoutError as error:
            raise RunError(
                f"the scheduler, or a worker behind it, did not answer for {limit:g} s: check that "
                "it still runs, or wait longer with --wait (buhda.worker-timeout)"
            ) from error

    def running(self) -> dict[str, dict[str, Any]]:
        """Raises once there has been none for too long."""
        client = self._client
        if client.status != "running" or client.scheduler is None:
            raise RunError("the connection to the scheduler was lost")
        try:
            known = self.ask(client.sync, client.scheduler.identity, n_workers=-1)["workers"]
        except OSError as error:
            raise RunError("the connection to the scheduler was lost") from error
        running = {name: w for name, w in known.items() if w.get("status", "running") == "running"}
        self.threads = {name: worker["nthreads"] for name, worker in known.items()}
        if running:
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
            logger.info("waiting up to %g s for a worker", patience())
            # An adaptive cluster starts workers only for tasks.
            self._demand = client.submit(int, key=task_name("wait"))
        elif time.monotonic() - self._idle_since > patience():
            cause = "every worker has been short of memory" if known else "there were no workers"
            raise RunError(
                f"{cause} for {patience():g} s: start workers or give them more memory, or wait "
                "longer with --wait (buhda.worker-timeout in Dask's configuration)"
            )
        return running

    def wait(self) -> dict[str, dict[str, Any]]:
        """Until there are workers, and no more are arriving. All must have this version."""
        workers = self.running()
        until = 0.0
        while not workers or time.monotonic() < until:
            stop_if_asked()
            time.sleep(TICK)
            before = len(workers)
            workers = self.running()
            until = time.monotonic() + _SETTLED_SECONDS if len(workers) > before else until
        for address, version in self.run(_installed_version(), on_error="ignore").items():
            if version != __version__:
                raise RunError(
                    f"worker {address} has buhda-dask version {version}, but this is "
                    f"{__version__}: install the same version on every worker"
                )
        version = self.ask(
            self._client.sync,
            partial(self._on_scheduler, _installed_version()),
        )
        if version != __version__:
            raise RunError(
                f"the scheduler has buhda-dask version {version}, but this is {__version__}: it "
                "unpickles the tasks, so install the same version there too"
            )
        return workers

    async def _on_scheduler(self, function: Callable[[], Any]) -> Any:
        return await self._client.run_on_scheduler(function)

    def run(self, function: Callable[..., Any], *args: Any, **options: Any) -> dict[str, Any]:
        return dict(self.ask(self._client.run, function, *args, **options))

    def resources(self, scratch: str | None) -> Resources:
        workers = self.wait()
        answers = self.run(_node, scratch, on_error="return")
        for answer in answers.values():
            if isinstance(answer, ValueError):
                raise answer
        nodes = {name: _Node(*node) for name, node in answers.items() if isinstance(node, tuple)}
        crowds = Counter(node.host for node in nodes.values())
        shares = {name: node.memory // crowds[node.host] for name, node in nodes.items()}
        first = next(iter(workers.values()))
        return Resources(
            len(workers),
            sum(w["nthreads"] for w in workers.values()),
            max(w["nthreads"] for w in workers.values()),
            min(w["memory_limit"] or shares.get(name, 2**32) for name, w in workers.items()),
            scratch or "the workers' local directories",
            self._free_scratch(nodes) if nodes else 2**62,
            own_memory(),
            partial(self._shared_folder, scratch or os.path.dirname(first["local_directory"])),
        )

    def _free_scratch(self, nodes: dict[str, _Node]) -> int:
        """Hosts that see each other's marks share a disk, which counts once."""
        chosen = {(node.host, node.device): name for name, node in nodes.items()}
        names = list(chosen.values())
        if len(names) == 1:
            return nodes[names[0]].free
        marks = {
            name: os.path.join(nodes[name].folder, f"buhda-{uuid.uuid4().hex}") for name in names
        }
        among: dict[str, Any] = {"workers": names, "on_error": "ignore"}
        self.run(_mark, marks, True, **among)
        seen = self.run(_first_seen, list(marks.values()), **among)
        self.run(_mark, marks, False, **among)
        return sum({seen.get(name) or name: nodes[name].free for name in names}.values())

    def all_see(self, folder: str) -> bool:
        """Whether a file made here in `folder` appears on every worker."""
        try:
            with tempfile.NamedTemporaryFile(prefix="buhda-", dir=folder) as probe:
                seen = self.run(os.path.exists, probe.name, on_error="ignore")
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
