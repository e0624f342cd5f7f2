"""Speed and memory, as ratios from one run: python -m benchmarks.speed [CASE...]

Each case runs in a process of its own, and a time is the median of three.
The stores take 16 GB of disk, and the runs 10 GB more.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client

import buhda_dask

from .released import many_groups, tables
from .report import heading, row, verdict
from .scaling import more_series, more_steps, slow_store, sparse_in_millions, two_workers
from .stores import (
    CHANGES,
    STEPS,
    PeakMemory,
    cluster,
    cube,
    most_reads,
    opened,
    store,
    timed,
)
from .timing import at_most, command, imports, median, python, scan, written
from .workloads import areas, first_run, fmri, geotiffs, night, night_growth, patches, scene


def detection(data, repeats=3, truth=CHANGES, **options):
    seconds, result = median(lambda: buhda_dask.detect(data, **options), repeats)
    if truth is not None and not set(truth) <= set(result.position.values):
        raise SystemExit(f"found {result.position.values.tolist()}, not {truth}")
    return seconds


def in_memory(folder):
    import ruptures

    from .peers import esac

    panel = buhda_dask.simulate(shape=(STEPS, 100_000), changes=CHANGES, size=0.5).values
    penalty = panel.shape[1] + 10 * (2 * panel.shape[1]) ** 0.5
    peers = {
        "ruptures BottomUp": (3, lambda: cuts(ruptures.BottomUp("l2", jump=1))),
        "ruptures KernelCPD": (3, lambda: cuts(ruptures.KernelCPD("linear"))),
        "skchange ESAC": (1, lambda: esac(panel)),
    }

    def cuts(model):
        return model.fit_predict(panel, pen=penalty)[:-1]

    buhda_dask.detect(panel)
    esac(panel[:, :50])
    for name, (repeats, peer) in peers.items():
        # By turns, so that both meet the machine in the same states.
        turns = [(detection(panel, 1), timed(peer)) for _ in range(repeats)]
        ours, (seconds, found) = (sorted(part)[repeats // 2] for part in zip(*turns, strict=True))
        target = ("≥ 4", verdict(seconds >= 4 * ours)) if "BottomUp" in name else ("", "")
        detail = f"{ours:.2f} s against {seconds:.2f} s; it finds {len(found)} changes of 3"
        row(f"In memory, against {name}", f"{seconds / ours:.1f}× faster", *target, detail)
    segment = partial(buhda_dask.segment, panel)
    of_both = partial(segment, of=["mean", "variance"])
    turns = [(detection(panel, 1), timed(segment)[0], timed(of_both)[0]) for _ in range(9)]
    changes, epochs, both = np.median(turns, axis=0)
    at_most("In memory, `segment`", epochs / changes, 1, "× `detect`", f"{epochs:.2f} s")
    at_most("With variance", both / changes, 2, "× `detect`", f"{both:.2f} s")
    ours, paper = detection(panel), detection(panel, truth=None, method="paper")
    row('In memory, `method="paper"`', f"{paper / ours:.2f}× the default", "", "", f"{paper:.2f} s")


def fits(folder):
    data = opened(store(folder, 1024))
    with cluster(2, "6GB", folder):
        one_scan, seconds = scan(data), detection(data)
        at_most(
            "1.3 GB, fits",
            seconds / one_scan,
            2.5,
            " scans",
            f"{seconds:.1f} s; a scan {one_scan:.1f} s",
        )
        paper = detection(data, truth=None, method="paper")
        row('The same, `method="paper"`', f"{paper / one_scan:.2f} scans", "", "", f"{paper:.1f} s")
        result, target = buhda_dask.detect(data), os.path.join(folder, "result.zarr")
        writing, _ = median(lambda: result.to_zarr(target, mode="w", consolidated=False))
        row("Writing its maps", f"{writing / one_scan:.2f} scans", "", "", f"{writing:.1f} s")
        tiled = detection(data, truth=None, by={"y": 32, "x": 32})
        at_most("The same in 1,024 tiles", tiled / seconds, 3, "× ungrouped", f"{tiled:.1f} s")


def _too_large(client, path, folder, case, limit, **options):
    log, before = os.path.join(folder, "reads.log"), client.run(os.getpid)
    one_scan = scan(opened(path))
    with PeakMemory() as peak:
        runs = [detection(opened(path, counted), 1, **options) for counted in (None, None, log)]
    seconds = sorted(runs)[1]
    restarts = len(set(before.values()) - set(client.run(os.getpid).values()))
    sound = most_reads(log) == 1 and not restarts and peak.bytes < 500e6
    detail = (
        f"{seconds:.1f} s; a scan {one_scan:.1f} s; reads of a chunk: {most_reads(log)}; "
        f"restarts: {restarts}; driver {peak.bytes / 1e6:.0f} MB"
    )
    is_met = sound and seconds <= limit * one_scan
    row(case, f"{seconds / one_scan:.2f} scans", f"≤ {limit}", verdict(is_met), detail)
    return seconds


def too_large(folder):
    plain, seasonal = store(folder, 2048), store(folder, 2048, seasonal=True)
    with cluster(2, "1GB", folder) as client:
        without = _too_large(client, plain, folder, "5 GB, two workers of 1 GB", 2.5)
        epochs, _ = median(lambda: opened(plain).buhda.segment())
        at_most("The same, `segment`", epochs / without, 1, "× `detect`", f"{epochs:.1f} s")
        both, _ = median(lambda: opened(plain).buhda.segment(of=["mean", "variance"]))
        at_most("With variance", both / without, 2, "× `detect`", f"{both:.1f} s")
        seconds = _too_large(client, seasonal, folder, "With gaps and season", 2.5, season="year")
        at_most("With gaps and season", seconds / without, 2, "× without", "")


def images(folder):
    path = store(folder, 2048, (1, 2048, 2048))
    with cluster(2, "1GB", folder) as client:
        _too_large(client, path, folder, "5 GB, one image a chunk", 4)


def rechunking(folder):
    """Our transposing of images, beside Dask's own peer-to-peer rechunking."""
    data = opened(store(folder, 2048, (1, 2048, 2048)))
    with cluster(2, "1GB", folder):
        ours = detection(data, 1)
    for memory in ("1GB", "4GB"):
        with cluster(2, memory, folder) as client:
            before = set(client.run(os.getpid).values())
            rechunked = data.copy(data=data.data.rechunk((-1, 128, 128), method="p2p"))
            try:
                figure = f"{detection(rechunked, 1) / ours:.1f}× as long"
            except Exception as error:
                figure = f"fails with {type(error).__name__}"
            restarts = len(before - set(client.run(os.getpid).values()))
            detail = f"ours takes {ours:.1f} s on workers of 1GB; restarts: {restarts}"
            row(f"5 GB of images by Dask's rechunking, workers of {memory}", figure, "", "", detail)


def images_apart(folder):
    """Each worker has its scratch folder to itself, in a mount namespace. That needs root."""
    from tests.nodes import Nodes

    path, nodes = store(folder, 2048, (1, 2048, 2048)), Nodes(Path(tempfile.mkdtemp(dir=folder)))
    try:
        for name in ("one", "other"):
            nodes.worker("1GB", own=[nodes.folder / name], local=name)
        with Client(nodes.address) as client:
            client.wait_for_workers(2)
            _too_large(client, path, folder, "The same, sharing no scratch folder", 10)
    finally:
        nodes.close()


def each_too_large(folder):
    data = opened(store(folder, 2048))
    with cluster(2, "1GB", folder) as client, PeakMemory() as peak:
        before = set(client.run(os.getpid).values())
        seconds, _ = timed(lambda: written(data.buhda.detect_each(), folder))
        restarts = len(before - set(client.run(os.getpid).values()))
    detail = f"{seconds:.0f} s; driver {peak.bytes / 1e6:.0f} MB"
    row(
        "5 GB, `detect_each`, two workers of 1 GB",
        f"{restarts} restarts",
        "0",
        verdict(not restarts),
        detail,
    )


def start_up(folder):
    path = os.path.join(folder, "small.nc")
    cube(32, None).to_netcdf(path)

    loading, whole = imports(), command("detect", path)
    detail = f"{whole:.1f} s against {loading:.1f} s"
    at_most("`buhda detect`, beyond the imports", whole - loading, 2, " s", detail)
    helping, xarray = command("--help", repeats=7), python("-c", "import xarray", repeats=7)
    at_most("`buhda --help`", helping / xarray, 1.5, "× importing xarray", f"{helping:.2f} s")


CASES = (
    scene,
    geotiffs,
    fmri,
    patches,
    areas,
    night,
    night_growth,
    many_groups,
    tables,
    first_run,
    in_memory,
    fits,
    too_large,
    each_too_large,
    images,
    rechunking,
    images_apart,
    more_series,
    more_steps,
    sparse_in_millions,
    two_workers,
    slow_store,
    start_up,
)


def main():
    cases = {case.__name__: case for case in CASES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=", ".join(cases))
    parser.add_argument("--folder", help="keep the stores here")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        return cases[arguments.cases[0]](arguments.folder)
    heading("Speed and memory", "Case", "Measured", "Target", "", "Detail")
    with tempfile.TemporaryDirectory(prefix="buhda-bench-") as temporary:
        folder = arguments.folder or temporary
        os.makedirs(folder, exist_ok=True)
        for name in arguments.cases or cases:
            for shape in _STORES.get(name, ()):  # here, so that the case's memory is its own
                store(folder, *shape)
            os.sync()
            command = [sys.executable, "-m", __spec__.name, name, "--here", "--folder", folder]
            subprocess.run(command, check=True)


_STORES = {
    "fits": [(1024,)],
    "too_large": [(2048,), (2048, (STEPS, 128, 128), True)],
    "images": [(2048, (1, 2048, 2048))],
    "rechunking": [(2048, (1, 2048, 2048))],
    "images_apart": [(2048, (1, 2048, 2048))],
    "each_too_large": [(2048,)],
    "two_workers": [(1024,)],
}

if __name__ == "__main__":
    main()
