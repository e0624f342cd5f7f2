"""Speed against the last release, which is taken from git and run in a process of its own."""

import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import buhda_dask

from .report import row, trials, verdict
from .stores import cluster, opened

RELEASE = "aaa38cb"
ROOT = Path(__file__).resolve().parents[1]


def _released(folder):
    """Return a folder with the release's package, beside these benchmarks."""
    tree = Path(folder, RELEASE)
    if not tree.exists():
        tree.mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "buhda_dask"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
        (tree / "benchmarks").symlink_to(ROOT / "benchmarks")
    return tree


def _compare(title, folder, case):
    command = [sys.executable, "-m", __spec__.name, case, folder]
    then, now = (
        float(subprocess.check_output(command, cwd=tree)) for tree in (_released(folder), ROOT)
    )
    gain, detail = then / now, f"{now:.1f} s against {then:.1f} s"
    row(f"{title}, against {RELEASE}", f"{gain:.1f}× faster", "≥ 3", verdict(gain >= 3), detail)


def many_groups(folder):
    path = os.path.join(folder, "groups.zarr")
    if not os.path.exists(path):
        made = buhda_dask.simulate(shape=(200, 10**6), changes=[60, 140], chunks=(200, 25_000))
        made.to_zarr(path, consolidated=False)
    _compare("10,000 groups of 100 series", folder, "groups")


def tables(folder):
    for name in ("plant", "skab"):
        _compare(f"The `{name}` tables", folder, name)


def _seconds_of_groups(folder):
    data = opened(os.path.join(folder, "groups.zarr"))
    with cluster(2, "6GB", folder):
        data[:, :50_000:10].buhda.detect(by={data.dims[1]: 100})
        start = time.perf_counter()
        data.buhda.detect(by={data.dims[1]: 100})
        return time.perf_counter() - start


def _seconds_of_tables(name):
    panels = [values for values, _ in trials("real").labelled(name)]
    for some in (panels[:3], panels):
        start = time.perf_counter()
        for values in some:
            buhda_dask.detect(values)
    return time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    case, folder = sys.argv[1:]
    print(_seconds_of_groups(folder) if case == "groups" else _seconds_of_tables(case))
