"""The cubes that the speed benchmarks read, and clusters to read them on."""

import contextlib
import logging
import os
import threading
import time
from collections import Counter

import numpy as np
import psutil
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import buhda_dask

STEPS = 300
CHANGES = [70, 150, 220]


def cube(side, chunks, seasonal=False):
    made = buhda_dask.simulate(
        shape=(STEPS, side, side),
        changes=CHANGES,
        size=[0.3, 4, -1],
        share=[1, 4 / side**2, 0.01],
        chunks=chunks,
    )
    made["time"] = np.datetime64("2018-01-01", "s") + np.arange(STEPS) * np.timedelta64(5, "D")
    if not seasonal:
        return made
    clouds = buhda_dask.simulate(shape=made.shape, changes=[], chunks=chunks, seed=1)
    season = (2 * np.sin(2 * np.pi * made.time.dt.dayofyear / 365.25)).astype(np.float32)
    return (made + season).where(clouds.data < 0.5244).rename("values")  # 30% gaps


def store(folder, side, chunks=(STEPS, 128, 128), seasonal=False):
    name = f"{side}-{'x'.join(map(str, chunks))}{'-seasonal' * seasonal}.zarr"
    path = os.path.join(folder, name)
    if not os.path.exists(path):
        cube(side, chunks, seasonal).to_zarr(f"{path}.new", mode="w", consolidated=False)
        os.rename(f"{path}.new", path)
    return path


class CountingStore(zarr.storage.WrapperStore):
    """Notes each read of a chunk in a file, so that every process adds to one count."""

    def __init__(self, store, log=None):
        super().__init__(store)
        self.log = log

    def _with_store(self, store):
        return type(self)(store, self.log)

    async def get(self, key, prototype, byte_range=None):
        if key.startswith("values/c"):
            with open(self.log, "a") as file:
                file.write(f"{key} {byte_range}\n")
        return await super().get(key, prototype, byte_range)


class SlowStore(zarr.storage.WrapperStore):
    async def get(self, key, prototype, byte_range=None):
        if key.startswith("values/c"):
            time.sleep(1)  # and not asyncio's, under which one worker would wait for many at once
        return await super().get(key, prototype, byte_range)


def opened(path, log=None):
    source = path
    if log is not None:
        open(log, "w").close()
        source = CountingStore(zarr.storage.LocalStore(path, read_only=True), str(log))
    return xr.open_zarr(source, consolidated=False)["values"]


def most_reads(log):
    with open(log) as file:
        return max(Counter(file).values(), default=0)


@contextlib.contextmanager
def cluster(workers, memory, folder):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": folder}
    with (
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory,
            silence_logs=logging.CRITICAL,
            **options,
        ) as local,
        Client(local) as client,
    ):
        warm_up()
        yield client


def warm_up():
    for seasonal in (False, True):
        small = cube(128, (STEPS, 32, 64), seasonal)
        for method in ("robust", "paper"):
            options = {"season": "year"} if seasonal else {}
            buhda_dask.detect(small, method=method, **options).compute()


def timed(function):
    start = time.perf_counter()
    answer = function()
    return time.perf_counter() - start, answer


class PeakMemory:
    """Of this process, which holds the driver and the scheduler; or of its workers too."""

    def __init__(self, with_workers=False):
        self._with_workers = with_workers

    def __enter__(self):
        self.bytes, self._stop = 0, threading.Event()
        self._thread = threading.Thread(target=self._watch)
        self._thread.start()
        return self

    def _watch(self):
        processes = [psutil.Process(), *psutil.Process().children() * self._with_workers]
        while not self._stop.wait(0.02):
            self.bytes = max(self.bytes, sum(one.memory_info().rss for one in processes))

    def __exit__(self, *error):
        self._stop.set()
        self._thread.join()
