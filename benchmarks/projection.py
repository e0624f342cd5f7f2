"""Tasks, traffic and memory for p = 10⁸, n = 500 on 100 workers: python -m benchmarks.projection

The costs are measured on two workers, and the count of tasks is checked on a real scheduler with
as many blocks, but small ones.
"""

import logging
import math
import tempfile
import time

import dask
import dask.array as da
import psutil

import buhda_dask
from buhda_dask.engine.cluster import BUNDLE, FETCHED
from buhda_dask.engine.plan import Needs, Resources, make_plan
from buhda_dask.engine.threads import FAN_IN

from .report import heading, row
from .stores import cluster, opened, timed

STEPS, SERIES, WORKERS, THREADS, MEMORY = 500, 10**8, 100, 4, 8 * 2**30


def tasks_of_a_pass(blocks, workers, threads):
    level = tasks = workers * max(threads, math.ceil(blocks / workers / BUNDLE))
    while level > FETCHED:
        level = math.ceil(level / FAN_IN)
        tasks += level
    return tasks


def tasks_of_a_run(blocks, passes, workers, threads):
    """Reading and preparing each block; then merging the sample, and the other passes."""
    return 2 * blocks + passes * tasks_of_a_pass(blocks, workers, threads)


class Passes(logging.Handler):
    def __init__(self):
        super().__init__()
        self.times = []
        logger = logging.getLogger("buhda_dask")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)

    def emit(self, record):
        if record.getMessage().startswith("pass"):
            self.times.append(time.perf_counter())


def finished(dask_scheduler):
    return sum(prefix.state_counts["memory"] for prefix in dask_scheduler.task_prefixes.values())


def measure(blocks, folder):
    passes, process = Passes(), psutil.Process()
    with cluster(2, "4GB", folder) as client:
        path = f"{folder}/cube.zarr"
        cube = buhda_dask.simulate(shape=(STEPS, 512, 1024), chunks={"y": 128, "x": 256})
        cube.to_zarr(path, consolidated=False)
        seconds = min(timed(lambda: buhda_dask.detect(opened(path)))[0] for _ in range(2))

        tiny = buhda_dask.simulate(shape=(STEPS, 4 * blocks), chunks=(STEPS, 4))
        passes.times.clear()
        before, cpu = client.run_on_scheduler(finished), sum(process.cpu_times()[:2])
        with dask.config.set({"buhda.block-size": STEPS * 4 * 4}):
            buhda_dask.detect(tiny)
        counted = client.run_on_scheduler(finished) - before
        return (
            2 * seconds / cube.size,
            len(passes.times),
            counted,
            sum(process.cpu_times()[:2]) - cpu,
        )


def main():
    panel = da.zeros((STEPS, SERIES), dtype="f4", chunks=(STEPS, 2**15))
    have = Resources(WORKERS, WORKERS * THREADS, THREADS, MEMORY, "scratch", 2**60, MEMORY, str)
    plan = make_plan(panel, Needs(4), have, None)
    blocks = len(plan.chunks[0])
    with tempfile.TemporaryDirectory(prefix="buhda-bench-") as folder:
        a_value, passes, counted, driver_seconds = measure(blocks, folder)
    heading("Measured on two workers", "Quantity", "Value")
    row("A thread's time for a value, read included", f"{a_value * 1e9:.0f} ns")
    row("Passes, at n = 500 with three changes", passes)
    row(
        f"Tasks for {blocks:,} small blocks: the formula",
        f"{tasks_of_a_run(blocks, passes, 2, 1):,}",
    )
    row("The same, as the scheduler counted", f"{counted:,}")
    row("Processor time of scheduler and driver for those", f"{driver_seconds:.0f} s")

    tasks, bundles = tasks_of_a_run(blocks, passes, WORKERS, THREADS), WORKERS * THREADS
    heading("Projected", "Quantity", "Value")
    for line in plan.lines[:-1]:
        row(*(part.strip() for part in line.split(":", 1)))
    row("Tasks", f"{tasks:,}")
    row("Traffic of a pass, down and up, at most", f"{2 * bundles * 3 * STEPS * 24 / 1e6:.0f} MB")
    row("Traffic of the sample, at most", f"{bundles * 2048 * STEPS * 4 / 1e9:.1f} GB")
    row("Workers' time", f"{a_value * STEPS * SERIES / bundles:.0f} s")
    row("Scheduler's time", f"{driver_seconds * tasks / counted:.0f} s")


if __name__ == "__main__":
    main()
