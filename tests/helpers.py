import json
import logging
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pytest

import buhda_dask
from buhda_dask.cli import main as cli

ROOT = Path(__file__).resolve().parents[1]
CHANGES = [20, 41, 63]


def positions(data, **options):
    return buhda_dask.detect(data, **options).position.values.tolist()


def small_blocks(size="60kB", **settings):
    return dask.config.set({"buhda.block-size": size} | settings)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def stepped(seed=0, n=100, p=20, at=40, size=2.0):
    values = noise(seed, n, p)
    values[at:] += size
    return values


def wait_until(condition, seconds=120):
    until = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < until, "timed out"
        time.sleep(0.01)
    return answer


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    def ok(self):
        assert self.code == 0, self.err

    @property
    def positions(self):
        self.ok()
        return [change["position"] for change in json.loads(self.out)["changes"]]

    def refused(self, *words, code=2):
        assert self.code == code, self.err
        lines = [line for line in self.err.splitlines() if not line[:4].isdigit()]  # not the log
        assert len(lines) == 1, self.err
        for word in words:
            assert word in lines[0]


class Command:
    """`buhda`, in this process, leaving none of its settings behind."""

    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, *arguments):
        self._capsys.readouterr()
        logger, hook = logging.getLogger("buhda_dask"), sys.unraisablehook
        handlers = {kind: signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)}
        with (
            warnings.catch_warnings(),
            dask.config.set({"buhda": dict(dask.config.get("buhda", {}))}),
        ):
            for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
                warnings.simplefilter("ignore", hidden)  # as outside pytest
            try:
                cli.main([str(argument) for argument in arguments])
            except SystemExit as stop:
                return Ran(stop.code, *self._capsys.readouterr())
            finally:
                logger.handlers, logger.propagate = [], True
                logger.setLevel(logging.NOTSET)
                logger.getChild("input").setLevel(logging.NOTSET)
                sys.unraisablehook = hook
                for kind, handler in handlers.items():
                    signal.signal(kind, handler)


def start(*arguments, **environment):
    """`buhda`, in a process group of its own, and logging every pass."""
    arguments += ("-v",) * (arguments[0] == "detect")
    return subprocess.Popen(
        [sys.executable, "-m", "buhda_dask", *map(str, arguments)],
        env=os.environ | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and so would its children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process):
    out, err = process.communicate(timeout=300)
    return Ran(process.returncode, out, err)


def slow(*values):
    """A case that only `make test-cluster` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def half_slow(cases):
    """Leave every second case to `make test-cluster`."""
    return [slow(case) if k % 2 else case for k, case in enumerate(cases)]
