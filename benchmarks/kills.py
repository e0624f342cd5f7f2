"""Thirty nights of `buhda monitor` with random kills, against thirty without."""

import io
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import _buhda_command
import buhda_dask

from .report import heading, row, verdict

HISTORY, NIGHTS = 92, 30


def line(folder, name, night):
    words = "monitor", folder / "scenes/*.nc", "--season", "year"
    words += "--state", folder / f"{name}.zarr", "-o", folder / f"{name}-{night}.csv"
    return [str(word) for word in words]


def quietly(words):
    sys.stdout = sys.stderr = io.StringIO()
    _buhda_command.main(words)


def exit_code(words, killed_after=None):
    """Processes start with the imports done, so that a kill falls within the work."""
    run = multiprocessing.get_context("forkserver").Process(target=quietly, args=[words])
    run.start()
    run.join(killed_after)
    run.kill()
    run.join()
    return run.exitcode


def main(folder):
    forest = buhda_dask.simulate("forest", shape=(184, 32, 32)).compute().reset_coords(drop=True)
    (folder / "scenes").mkdir()
    rng, kills, same, alerts = np.random.default_rng(0), 0, 0, 0
    for night in range(NIGHTS + 1):
        dates = forest[HISTORY + night - 1 if night else 0 : HISTORY + night]
        dates.rename("ndvi").to_netcdf(folder / f"scenes/{night:03}.nc")
        start = time.perf_counter()
        assert exit_code(line(folder, "calm", night)) == 0
        moment = rng.uniform(0.3, 1) * (time.perf_counter() - start)  # it writes late in a run
        kills += exit_code(line(folder, "killed", night), moment) < 0
        assert exit_code(line(folder, "killed", night)) == 0
        calm, killed = ((folder / f"{name}-{night}.csv").read_text() for name in ("calm", "killed"))
        same, alerts = same + (calm == killed), alerts + calm.count("\n") - 1
    states = [buhda_dask.open_result(folder / f"{name}.zarr") for name in ("calm", "killed")]
    xr.testing.assert_equal(*states)
    heading("Nights with kills", "Runs killed", "Alerts", "Runs with the same alerts", "")
    row(kills, alerts, f"{same} of {NIGHTS + 1}", verdict(same == NIGHTS + 1))


if __name__ == "__main__":
    multiprocessing.set_forkserver_preload(["buhda_dask.cli.monitor", "buhda_dask._monitor"])
    with tempfile.TemporaryDirectory(prefix="buhda-bench-") as temporary:
        main(Path(temporary))
