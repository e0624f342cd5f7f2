"""Joining a cluster, or starting a local one on loopback."""

import contextlib
import json
import logging
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass

import dask
import dask.system
from distributed import Client, LocalCluster

from .._errors import InputError, RunError, describe, redact

_CONNECT_SECONDS = 30.0


@dataclass(frozen=True)
class Connection:
    scheduler: str | None = None
    scheduler_file: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    wait: float | None = None

    def __post_init__(self) -> None:
        if sum(x is not None for x in (self.scheduler, self.scheduler_file, self.workers)) > 1:
            raise InputError("give only one of --scheduler, --scheduler-file and --workers")
        if self.memory_limit is None:
            return
        if self.is_external:
            raise InputError("--memory-limit is for local workers: a cluster's have their own")
        try:
            enough = dask.utils.parse_bytes(self.memory_limit) >= 2**28
        except ValueError:
            enough = False
        if not enough:
            raise InputError(
                f"--memory-limit must be a size from 256MiB, not {self.memory_limit!r}"
            )

    def _address_and_file(self) -> tuple[str | None, str | None]:
        if self.scheduler or self.scheduler_file or self.workers:
            return self.scheduler, self.scheduler_file
        address = dask.config.get("scheduler-address", None)
        return address, None if address else dask.config.get("scheduler-file", None)

    @property
    def is_external(self) -> bool:
        return any(self._address_and_file())

    @contextlib.contextmanager
    def open(self, scratch: str | None) -> Iterator[Client | None]:
        """None stands for local threads."""
        if self.is_external:
            with self._join() as client:
                yield client
        elif self.workers:
            with local_cluster(self.workers, self.memory_limit, scratch) as client:
                yield client
        else:
            with dask.config.set(
                {"buhda.memory-limit": self.memory_limit} if self.memory_limit else {}
            ):
                yield None

    def _join(self) -> Client:
        wait = _CONNECT_SECONDS if self.wait is None else self.wait
        until = time.monotonic() + wait
        (address, file) = self._address_and_file()
        while address is None:
            try:
                with open(os.path.expanduser(str(file))) as content:
                    address = json.load(content)["address"]
            except (OSError, ValueError, KeyError, TypeError) as error:
                if time.monotonic() > until:
                    raise RunError(
                        f"no scheduler wrote {file} within {wait:g} s: start it, or raise --wait"
                    ) from error
                time.sleep(0.2)
        try:
            return Client(address, timeout=max(until - time.monotonic(), 1))
        except (OSError, TimeoutError) as error:
            cause = "" if "Timed out" in str(error) else f" ({describe(error)})"
            raise RunError(
                f"cannot reach the scheduler at {redact(address)} within {wait:g} s{cause}: "
                "check that it runs, and its address and TLS settings"
            ) from error
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"cannot join the scheduler at {redact(address)}: {describe(error)}"
            ) from error


@contextlib.contextmanager
def local_cluster(workers: int, memory_limit: str | None, scratch: str | None) -> Iterator[Client]:
    """Other users of the machine can reach loopback, so it has credentials of its own."""
    cluster = LocalCluster(
        security=True,
        n_workers=workers,
        threads_per_worker=max(dask.system.CPU_COUNT // workers, 1),
        memory_limit=memory_limit or "auto",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        worker_dashboard_address=None,
        silence_logs=logging.CRITICAL,
        local_directory=scratch,
    )
    with cluster, Client(cluster) as client:
        yield client
