"""A watch under disorderly deliveries, against one clean run: python -m benchmarks.deliveries

Two tiles of Landsat come a file at a time, up to five days late. Files are touched and delivered
again, nights are skipped, and runs are killed or meet failing storage at a random call.
"""

import builtins
import contextlib
import errno
import io
import itertools
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import rasterio

import buhda_dask
from buhda_dask.cli import main as cli

from .report import heading, row, verdict

HISTORY = 46  # dates
SIDE = 10  # of a tile, in pixels
CALLS = {
    builtins: ["open"],
    io: ["open"],
    os: ["stat", "lstat", "scandir", "mkdir", "rename", "replace", "fsync", "remove", "unlink"],
    rasterio: ["open"],
}


class Fault(NamedTuple):
    call: str
    number: int  # of such calls that go well
    length: int | None  # of the run of calls that then fail; None for a kill


class Outcome(NamedTuple):
    clean: pd.DataFrame  # the confirmed alerts
    disorderly: pd.DataFrame
    marked_new: pd.DataFrame  # those that some night's output marked as new
    counts: Counter


def write_scenes(folder, n_dates, rng):
    """Return each date's files. Clearings come all through the watch, and so do clouds."""
    dates = pd.date_range("2018-01-05", periods=n_dates, freq="16D")
    shape = (n_dates, SIDE, 2 * SIDE)
    season = np.cos(2 * np.pi * dates.day_of_year.values / 365)[:, None, None]
    red = rng.normal(0.04, 0.003, shape)
    nir = rng.normal(0.35, 0.01, shape) - 0.05 * season
    for step in rng.integers(HISTORY, n_dates - 3, n_dates - HISTORY):
        y, x = rng.integers(0, shape[1:])
        red[step:, y : y + 3, x : x + 3] += rng.uniform(0.01, 0.04)
    red += 0.02 * (rng.random((n_dates, 1, 1)) < 0.15) * rng.random(shape)  # haze
    is_cloud = rng.random(shape) < 0.2
    red += 0.3 * (is_cloud | (rng.random(shape) < 0.01))  # the quality layer misses some
    layers = {
        "SR_B4": (red + 0.2) / 2.75e-5,
        "SR_B5": (nir + 0.2) / 2.75e-5,
        "QA_PIXEL": np.where(is_cloud, 22280, 21824),
    }
    folder.mkdir()
    files = [[] for _ in dates]
    for (step, date), tile, layer in itertools.product(enumerate(dates), (0, 1), layers):
        path = folder / f"LC08_L2SP_19002{tile}_{date:%Y%m%d}_{date:%Y%m%d}_02_T1_{layer}.TIF"
        grid = rasterio.Affine(30, 0, 5e5 + 30 * SIDE * tile, 0, -30, 4e6)
        with rasterio.open(path, "w", "GTiff", SIDE, SIDE, 1, 32633, grid, "uint16") as file:
            file.write(layers[layer][step, :, SIDE * tile : SIDE * (tile + 1)].astype("u2"), 1)
        files[step].append(path)
    return files


@contextlib.contextmanager
def storage(folder, fault, counts):
    """Count the calls that reach `folder`, and let them fail as the `fault` says."""
    lock, failing = threading.Lock(), [0]

    def guarded(name, function):
        def call(path, *args, **kwargs):
            if isinstance(path, int) or str(folder) in str(path):
                with lock:
                    counts[name] += 1
                    if fault and (name, counts[name] - 1) == fault[:2]:
                        if fault.length is None:
                            os.kill(os.getpid(), signal.SIGKILL)
                        failing[0] = fault.length
                    failing[0] -= 1
                    if failing[0] >= 0:
                        raise OSError(errno.EIO, "Input/output error")
            return function(path, *args, **kwargs)

        return call

    with contextlib.ExitStack() as stack:
        for module, names in CALLS.items():
            for name in names:
                wrapped = guarded(f"{module.__name__}.{name}", getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, wrapped))
        yield


def night(folder, fault=None):
    """Return the exit status, and the count of each call to the storage."""
    words = ["monitor", folder / "scenes", "--index", "ndvi", "--season", "year", "-q"]
    words += ["--state", folder / "state.zarr", "-o", folder / "alerts.csv"]
    counts, said = Counter(), io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        try:
            with storage(folder, fault, counts):
                cli.main(list(map(str, words)))
        except SystemExit as end:
            code = end.code
    assert fault or not code, said.getvalue()
    assert "came late" not in said.getvalue(), said.getvalue()
    return code, counts


def killed_night(folder, fault):
    """The process starts with the imports done."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["buhda_dask.cli.monitor", "benchmarks.deliveries"])
    run = context.Process(target=night, args=(folder, fault))
    run.start()
    run.join()
    assert run.exitcode in (0, -signal.SIGKILL)
    return run.exitcode


def confirmed(folder):
    alerts = buhda_dask.open_result(folder / "state.zarr").buhda.alerts(since="start")
    return alerts[alerts.alert == "confirmed"]


def deliver(files, folder):
    (folder / "scenes").mkdir(parents=True, exist_ok=True)
    for path in files:
        shutil.copy(path, folder / "scenes")


def run(root, seed, n_dates=23, skipped=0.3):
    """Watch `n_dates` after the history. That share of the nights with deliveries is `skipped`."""
    rng = np.random.default_rng(seed)
    files = write_scenes(root / "source", HISTORY + n_dates, rng)
    clean, folder = root / "clean", root / "disorderly"
    deliver(np.ravel(files[:HISTORY]), clean)
    night(clean)
    shutil.copytree(clean, folder)
    deliver(np.ravel(files[HISTORY:]), clean)
    _, calls = night(clean)

    paths = np.ravel(files)
    days = np.repeat(16 * np.arange(len(files)), len(files[0])) + rng.integers(0, 6, len(paths))
    counts, marked = Counter(), []
    for day in [*np.unique(days[days >= 16 * HISTORY]), np.inf]:
        deliver(paths[days == day], folder)
        earlier = paths[days < day]
        if rng.random() < 0.3:
            os.utime(folder / "scenes" / rng.choice(earlier).name)
            deliver([rng.choice(earlier[-20:])], folder)
        if day < np.inf and rng.random() < skipped:
            continue
        name = rng.choice(sorted(calls))
        # Every night has a fault until a kill and a failure have both struck.
        awaited = [None] if not counts["killed"] else [] if counts["failed"] else [10**6]
        length = rng.choice(awaited or [1, 2, 5, 10**6, None])
        fault = Fault(name, rng.integers(calls[name]), length)
        if day == np.inf or (rng.random() < 0.6 and not awaited):
            _, seen = night(folder)
            calls = seen if "os.rename" in seen else calls
        elif fault.length is None:
            counts["killed"] += killed_night(folder, fault) != 0
        else:
            counts["failed"] += night(folder, fault)[0] != 0
        counts["nights"] += 1
        marked.append(pd.read_csv(folder / "alerts.csv").query("new and alert == 'confirmed'"))
    new = pd.concat(marked).drop_duplicates(["y", "x", "time_after"])
    return Outcome(confirmed(clean), confirmed(folder), new, counts)


if __name__ == "__main__":
    columns = "Seed", "Nights", "Killed", "Failed", "Confirmed alerts", "Marked new", "The same"
    heading("Three years of disorderly deliveries", *columns)
    for seed in map(int, sys.argv[1:] or range(100, 103)):
        with tempfile.TemporaryDirectory(prefix="buhda-bench-") as temporary:
            found = run(Path(temporary), seed, n_dates=69)
        is_same = found.clean.equals(found.disorderly) and len(found.marked_new) == len(found.clean)
        tallies = (found.counts[name] for name in ("nights", "killed", "failed"))
        row(seed, *tallies, len(found.clean), len(found.marked_new), verdict(is_same))
