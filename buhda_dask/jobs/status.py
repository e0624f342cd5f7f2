"""`OUTPUT.status.json`: a job's claim on its output, its heartbeat, and why it failed.

It is removed once the output is in place.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from typing import Any, Literal, NamedTuple, Self

import psutil

from .._errors import ExistingOutputError, InputError, MissingFileError, RunError, counted, describe
from .._machine import machine_name
from ..engine.config import seconds
from ..engine.interrupts import stop_if_asked
from ..engine.progress import Progress, logger
from ..io.places import Place
from ..io.stored_results import open_result

_MISSED_BEATS = 4

# This process's claims. One whose end could not be put on record must not block the next.
_BEATING: set[str] = set()

Record = dict[str, Any]


class ClaimLostError(InputError):
    """A driver on the cluster may write only while the claim that was handed to it stands."""


class State(NamedTuple):
    word: Literal["running", "done", "failed"]
    detail: str


def _status_file(output: Place) -> Place:
    return output.beside(".status.json")


def _read(output: Place) -> Record | None:
    for _ in range(20):
        try:
            record = dict(json.loads(_status_file(output).read()))
            return record if "state" in record else {}
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (ValueError, TypeError):  # just made, and still empty
            time.sleep(0.05)
    return {}


def _process_lives(record: Record) -> bool | None:
    """None where only the heartbeat can tell: on another machine, or where Dask may restart it."""
    if record["machine"] != machine_name() or record["pid"] is None:
        return None
    if record["pid"] == os.getpid() and not record["detached"]:
        return record["attempt"] in _BEATING
    try:
        process = psutil.Process(record["pid"])
        lives = abs(process.create_time() - record["process_began"]) < 5
        lives &= process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        lives = False
    return None if record["detached"] and not lives else lives


def _silence(record: Record) -> float:
    """Seconds for which the heartbeat is overdue."""
    return float(time.time() - record["heartbeat"] - _MISSED_BEATS * record["interval"])


def state_of(output: Place) -> State:
    """Return whether the job that was aimed at `output` is running, done or failed."""
    record = _read(output)
    if record is None:
        if not output.exists():
            raise MissingFileError(f"{output} does not exist, and no job has been aimed at it")
        if output.suffix not in (".zarr", ".nc") and not output.is_folder():
            return State("done", str(output))
        try:
            with open_result(output.url, storage_options=output.options) as result:
                count = result.sizes.get("change")
                is_watch = "alert" in result
        except InputError as error:
            return State("failed", describe(error))
        what = (
            "a watch"
            if is_watch
            else "each series' changes"
            if count is None
            else counted(count, "change")
        )
        return State("done", f"{what} in {output}")
    earlier = "; the output holds an earlier result" * output.exists()
    if not record:
        return State("failed", f"the driver died as it began{earlier}")
    if record["state"] == "failed":
        return State("failed", record["error"] + earlier)
    lives = _process_lives(record)
    age = max(time.time() - record["heartbeat"], 0)
    where = f"on {record['machine'].rsplit('_', 1)[0]}, last heard {age:.0f} s ago"
    if lives or (lives is None and _silence(record) < 0):
        return State("running", f"{record['stage']}, {where}")
    return State("failed", f"the driver died ({record['stage']}, {where}){earlier}")


def _is_held(output: Place, record: Record | None) -> bool:
    """Clocks differ, so a driver on another machine is watched for a heartbeat."""
    if not record or record["state"] != "running":
        return False
    if (lives := _process_lives(record)) is not None:
        return lives
    logger.info("checking whether the last job aimed at %s still runs", output)
    until = (
        time.monotonic()
        + min(_MISSED_BEATS, max(1.5, -_silence(record) / record["interval"])) * record["interval"]
    )
    while time.monotonic() < until:
        time.sleep(record["interval"] / 5)
        if (now := _read(output)) != record:
            return bool(now and now["state"] == "running")
    return False


class Claim:
    """The right to write one output. `job` stays the same when Dask restarts a driver."""

    def __init__(self, output: Place, job: str, detached: bool = False) -> None:
        self.output = output
        self._file = _status_file(output)
        self.attempt = uuid.uuid4().hex[:12]
        self.progress: Progress | None = None
        self._record: Record = {
            "state": "running",
            "job": job,
            "attempt": self.attempt,
            "machine": machine_name(),
            "pid": os.getpid(),
            "process_began": psutil.Process().create_time(),
            "detached": detached,
            "interval": seconds("heartbeat"),
            "stage": "starting",
        }
        self._stop = threading.Event()
        _BEATING.add(self.attempt)
        try:
            self._take()
        except BaseException:
            _BEATING.discard(self.attempt)
            raise
        self._heart = threading.Thread(target=self._beat, name="buhda-heartbeat", daemon=True)
        self._heart.start()

    def _take(self) -> None:
        busy = f"another job is writing {self.output}: wait for it, or choose another output"
        try:
            record = _read(self.output)
            own = bool(record and record["job"] == self._record["job"])
            if self._record["detached"] and not own:
                raise ClaimLostError(
                    f"the worker on {socket.gethostname()} cannot see this job's claim on "
                    f"{self.output}, and wrote nothing: put the output on a file system that the "
                    "workers share, and aim no other job at it"
                )
            if not own and _is_held(self.output, record):
                raise ExistingOutputError(busy)
            self._write(exclusive=record is None)
            if record is not None and not own:
                time.sleep(0.2)  # of two that take over together, the later write stands
                if not self.is_held():
                    raise ExistingOutputError(busy)
        except FileExistsError as error:
            if isinstance(error, InputError) or self._file.exists():
                raise ExistingOutputError(busy) from error
            raise InputError(f"cannot write {self.output}: {describe(error)}") from error
        except OSError as error:
            raise InputError(f"cannot write {self.output}: {describe(error)}") from error

    def _write(self, exclusive: bool = False, **changes: Any) -> None:
        self._record |= {"heartbeat": time.time(), **changes}
        self._file.write(json.dumps(self._record, indent=1).encode(), exclusive)

    def is_held(self) -> bool:
        return (_read(self.output) or {}).get("attempt") == self.attempt

    def check(self) -> None:
        """The last chance to stop before the output is replaced."""
        stop_if_asked()
        if not self.is_held():
            raise RunError(f"another job has taken over {self.output}, so this one wrote nothing")

    def _beat(self) -> None:
        while not self._stop.wait(self._record["interval"]):
            with contextlib.suppress(Exception):  # a missed beat must not end the heartbeat
                if self.progress is not None:
                    self._record["stage"] = f"pass {self.progress.passes}: {self.progress.stage}"
                if self.is_held():
                    self._write()

    def _halt(self) -> None:
        self._stop.set()
        self._heart.join()
        _BEATING.discard(self.attempt)

    def hand_over(self) -> None:
        """To a driver on the cluster, which takes the claim up under the same job."""
        self._halt()
        wait = seconds("worker-timeout") / _MISSED_BEATS
        self._write(
            pid=None, stage="waiting for a worker", interval=wait + self._record["interval"]
        )

    def release(self) -> None:
        self._halt()
        if self.is_held():
            self._file.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: Any) -> None:
        """Put a failure on record. Success is for `release` or `hand_over`."""
        if error is None:
            return
        self._halt()
        reason = "interrupted" if isinstance(error, KeyboardInterrupt) else describe(error)
        with contextlib.suppress(Exception):  # the first error matters more
            if self.is_held():
                self._write(state="failed", error=reason)
