"""Ten times the series, ten times the steps, and twice the workers, for each call."""

import os
from functools import partial

import numpy as np
import psutil
import xarray as xr
import zarr

import buhda_dask

from .report import row, verdict
from .stores import PeakMemory, SlowStore, cluster, opened, store, timed
from .timing import at_most, median, scan

CALLS = {
    "`detect`": lambda data: data.buhda.detect().sizes["change"],
    "`detect_each`": lambda data: int(data.buhda.detect_each().changes_found.sum()),
    "`segment`": lambda data: data.buhda.segment().sizes["change"],
}
_LINEAR = 11


def _ten_times(case, small, large):
    for name, call in CALLS.items():
        measured = []
        for data in (small, large):
            with PeakMemory(with_workers=True) as peak:
                seconds, found = median(partial(call, data))
            measured.append((seconds, peak.bytes / 1e6, found))
        seconds, memory, found = zip(*measured, strict=True)
        detail = "{:.1f} s to {:.1f} s; {:,.0f} MB to {:,.0f} MB; {:,} and {:,} changes"
        detail = detail.format(*seconds, *memory, *found)
        at_most(f"{name}, {case}", seconds[1] / seconds[0], _LINEAR, "×", detail)


def more_series(folder):
    panels = (
        buhda_dask.simulate(shape=(100, p), changes=[50], size=1, chunks=(100, 50_000))
        for p in (200_000, 2_000_000)
    )
    with cluster(2, "4GB", folder):
        _ten_times("p from 2 × 10⁵ to 2 × 10⁶", *panels)


def more_steps(_):
    panels = (
        buhda_dask.simulate(shape=(n, 10), changes=np.arange(1, 4) * n // 4, share=0.5)
        for n in (10**4, 10**5)
    )
    _ten_times("n from 10⁴ to 10⁵", *panels)


def sparse_in_millions(folder, runs=5, p=4_000_000):
    """A dense change, and then one in two series. The blocks are made as they are read."""
    made = {"changes": [30, 70], "size": [0.2, 4], "share": [1, 2 / p], "chunks": (100, 125_000)}
    with cluster(2, "4GB", folder):
        found = [
            buhda_dask.simulate(shape=(100, p), seed=seed, **made).buhda.detect().position.values
            for seed in range(runs)
        ]
    right = sum(len(own) == 2 and abs(own - made["changes"]).max() <= 1 for own in found)
    detail = "; ".join(str(own.tolist()) for own in found)
    row("+4 in 2 of 4 × 10⁶ series", f"{right} of {runs}", runs, verdict(right == runs), detail)


def slow_store(folder, n_chunks=128):
    """Each chunk takes a second to come, as from a distant object store."""
    path, seconds = os.path.join(folder, "slow.zarr"), {}
    made = buhda_dask.simulate(shape=(100, n_chunks * 500), changes=[50], chunks=(100, 500))
    made.to_zarr(path, mode="w", consolidated=False)
    data = xr.open_zarr(
        SlowStore(zarr.storage.LocalStore(path, read_only=True)), consolidated=False
    )
    for workers in (16, 1):
        with cluster(workers, "1GB", folder):
            opened(path).buhda.detect()  # so that every worker has loaded its kernels
            seconds[workers] = timed(lambda: data["values"].buhda.detect())[0]
    gain, detail = seconds[1] / seconds[16], f"{seconds[1]:.0f} s to {seconds[16]:.1f} s"
    row("A slow store, 16 workers against one", f"{gain:.1f}×", "≥ 12", verdict(gain >= 12), detail)


def _hold_to(core):
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {core})


def two_workers(folder):
    data, cores = opened(store(folder, 1024)), sorted(os.sched_getaffinity(0))
    seconds, scans = {name: [] for name in CALLS}, []
    for workers in (1, 2):
        with cluster(workers, "4GB", folder) as client:
            for address, core in zip(client.nthreads(), cores, strict=False):
                client.run(_hold_to, core, workers=[address])
            for name, call in CALLS.items():
                seconds[name].append(median(partial(call, data))[0])
            scans.append(scan(data))
    for name, (one, two) in seconds.items():
        detail = f"{one:.1f} s to {two:.1f} s; a scan gains {scans[0] / scans[1]:.2f}×"
        gain = f"{one / two:.2f}×", "≥ 1.7", verdict(one / two >= 1.7)
        row(f"{name}, two workers against one", *gain, detail)
