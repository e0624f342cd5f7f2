"""A scheduler and workers as processes on loopback. A mount namespace stands in for a node."""

import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys

import pytest

from .helpers import ROOT, wait_until

QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def _in_namespace(kind, set_up, command):
    if subprocess.run(["unshare", kind, "true"], capture_output=True).returncode:
        pytest.skip("a namespace needs root")
    return ["unshare", kind, "sh", "-c", f"{set_up} && exec {shlex.join(map(str, command))}"]


def with_own_folders(command, folders):
    """`command` sees an empty folder of its own in place of each of `folders`."""
    if not folders:
        return command
    for folder in folders:
        os.makedirs(folder, exist_ok=True)
        os.makedirs(f"{folder}.own", exist_ok=True)
    binds = " && ".join(f"mount --bind {folder}.own {folder}" for folder in folders)
    return _in_namespace("-m", binds, command)


class Nodes:
    def __init__(self, folder, **environment):
        self.folder, self._processes = folder, []
        file = folder / "scheduler.json"
        arguments = ["scheduler", *QUIET, "--port", "0", "--scheduler-file", file]
        self.scheduler = self._start(arguments, (), environment)
        text = wait_until(lambda: file.exists() and file.read_text().strip().endswith("}"))
        self.address = text and json.loads(file.read_text())["address"]

    def _start(self, arguments, own, environment, host=None):
        command = with_own_folders([sys.executable, "-m", "dask", *map(str, arguments)], own)
        if host is not None:
            command = _in_namespace("-u", f"hostname {host}", command)
        with open(self.folder / f"node-{len(self._processes)}.log", "w") as log:
            process = subprocess.Popen(
                command,
                stdout=log,
                stderr=log,
                start_new_session=True,
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
            )
        self._processes.append(process)
        return process

    def worker(self, memory="2GB", threads=1, own=(), local="local", host=None):
        arguments = ["worker", self.address, *QUIET, "--no-nanny", "--nthreads", threads]
        arguments += ["--memory-limit", memory, "--local-directory", self.folder / local]
        # As a nanny would, have freed memory returned to the system.
        return self._start(arguments, own, {"MALLOC_TRIM_THRESHOLD_": "65536"}, host)

    @staticmethod
    def kill(process):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in reversed(self._processes):
            self.kill(process)
