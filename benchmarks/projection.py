"""Tasks, traffic and memory for p = 10⁸, n = 500 on 100 workers: python -m benchmarks.projection

The costs are measured on two workers. Tasks are counted on a real scheduler with as many blocks,
but small ones.
"""

import tempfile

import dask
import dask.array as da
import psutil

import buhda_dask
from buhda_dask.engine.plan import Needs, Resources, make_plan

from .report import heading, row
from .stores import cluster, opened, timed

STEPS, SERIES, WORKERS, THREADS, MEMORY = 500, 10**8, 100, 4, 8 * 2**30


def finished(dask_scheduler):
    return sum(prefix.state_counts["memory"] for prefix in dask_scheduler.task_prefixes.values())


def measure(blocks, folder):
    process = psutil.Process()
    with cluster(2, "4GB", folder) as client:
        path = f"{folder}/cube.zarr"
        cube = buhda_dask.simulate(shape=(STEPS, 512, 1024), chunks={"y": 128, "x": 256})
        cube.to_zarr(path, consolidated=False)
        seconds = min(timed(lambda: buhda_dask.detect(opened(path)))[0] for _ in range(2))

        tiny = buhda_dask.simulate(shape=(STEPS, 4 * blocks), chunks=(STEPS, 4))
        before, cpu = client.run_on_scheduler(finished), sum(process.cpu_times()[:2])
        with dask.config.set({"buhda.block-size": STEPS * 4 * 4}):
            buhda_dask.detect(tiny)
        counted = client.run_on_scheduler(finished) - before
        return (
            2 * seconds / cube.size,
            counted,
            sum(process.cpu_times()[:2]) - cpu,
        )


def main():
    panel = da.zeros((STEPS, SERIES), dtype="f4", chunks=(STEPS, 2**15))
    have = Resources(WORKERS, WORKERS * THREADS, THREADS, MEMORY, "scratch", 2**60, MEMORY, str)
    plan = make_plan(panel, Needs(4, keeps=False), have, None)
    blocks = len(plan.chunks[0])
    with tempfile.TemporaryDirectory(prefix="buhda-bench-") as folder:
        a_value, counted, driver_seconds = measure(blocks, folder)
    heading("Measured on two workers", "Quantity", "Value")
    row("A thread's time for a value, read included", f"{a_value * 1e9:.0f} ns")
    row(f"Tasks for {blocks:,} small blocks", f"{counted:,}")
    row("Processor time of scheduler and driver for those", f"{driver_seconds:.0f} s")

    heading("Projected", "Quantity", "Value")
    for line in plan.lines[:-1]:
        row(*(part.strip() for part in line.split(":", 1)))
    row("Traffic of the Gram matrices, at most", f"{2 * blocks * STEPS**2 * 8 / 1e9:.1f} GB")
    row("Workers' time", f"{a_value * STEPS * SERIES / WORKERS / THREADS:.0f} s")


if __name__ == "__main__":
    main()
