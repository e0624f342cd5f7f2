"""`buhda monitor`, night after night."""

import contextlib
import os
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import buhda_dask
from buhda_dask.io.places import Place
from buhda_dask.jobs.status import Claim

from .helpers import noise

DAYS = pd.date_range("2020", periods=40, freq="8D")
VALUES = 0.8 + 0.01 * noise(0, 40, 9, 8)
VALUES[32:, 2:5, 1:4] -= 0.4
LINE = ("monitor", "scenes/*.tif", "--state", "watch.zarr")


def deliver(steps, left=5e5, name="ndvi"):
    Path("scenes").mkdir(exist_ok=True)
    profile = {"driver": "GTiff", "height": 9, "width": 8, "count": 1, "dtype": "float32"}
    profile |= {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, left, 0, -30, 5e6)}
    for step in steps:
        with rasterio.open(f"scenes/{name}_{DAYS[step]:%F}.tif", "w", **profile) as file:
            file.write(VALUES[step].astype("f4"), 1)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def begun(buhda):
    deliver([*range(20), *range(21, 32)])
    ran = buhda(*LINE)
    assert (ran.code, ran.out) == (0, "no alerts\n"), ran.err


@pytest.mark.usefixtures("begun")
def test_each_night_reads_only_what_is_new(buhda):
    before = contents("watch.zarr")
    assert buhda(*LINE, "-o", "a.csv").out == "no new dates\n"
    assert (contents("watch.zarr"), Path("a.csv").exists()) == (before, False)
    old = next(Path("scenes").iterdir())
    times = old.stat()
    old.write_bytes(bytes(times.st_size))
    os.utime(old, ns=(times.st_atime_ns, times.st_mtime_ns))
    deliver([32])
    assert "9 provisional" in buhda(*LINE, "-o", "a.csv").out
    deliver([34, 33])
    assert "9 confirmed" in buhda(*LINE, "-o", "a.gpkg").out
    assert geopandas.read_file("a.gpkg")[["date", "pixels"]].values.tolist() == [[DAYS[32], 9]]
    assert "9 confirmed" in buhda("show", "watch.zarr").out
    deliver([35])
    assert buhda(*LINE, "-o", "a.tif").code == 0
    with rasterio.open("a.tif") as file:
        assert np.isnan(file.read()).all()
    assert buhda("status", "watch.zarr").out.startswith("done: a watch")


@pytest.mark.usefixtures("begun")
def test_what_does_not_fit_the_state(buhda):
    buhda(*LINE, "--alpha", "0.1").refused("--alpha is 0.1, and was 0.01")
    buhda(*LINE, "--season", "12").refused("--season")
    with Claim(Place.of("watch.zarr"), "another job") as claim:
        buhda(*LINE).refused("another job")
    claim.release()
    deliver([20])
    deliver([31], name="ndvi_again")
    ran = buhda(*LINE)
    assert (ran.code, f"{DAYS[20]:%F}, {DAYS[31]:%F} came late" in ran.err) == (0, True), ran.err
    for path in Path("scenes").glob("*again*"):
        path.unlink()
    Path(f"scenes/ndvi_{DAYS[20]:%F}.tif").unlink()
    deliver([32], left=5e5 + 10)
    buhda(*LINE).refused("another grid")


class Killed(BaseException):
    pass


@pytest.mark.usefixtures("begun")
def test_a_run_that_dies_at_any_move_loses_and_repeats_nothing(buhda, monkeypatch):
    """Each of the renames that make its files appear is in turn the last thing that it does."""
    deliver([32, 33, 34])
    shutil.copytree("watch.zarr", "before")
    assert buhda(*LINE, "-o", "a.csv").code == 0
    wanted, alerts = buhda_dask.open_result("watch.zarr").compute(), Path("a.csv").read_text()
    for last in ("a.csv", "previous", "watch.zarr"):
        shutil.rmtree("watch.zarr")
        shutil.copytree("before", "watch.zarr")
        Path("a.csv").unlink()

        def dying(source, target, last=last, move=os.rename):
            move(source, target)
            if Path(target).name == last:
                raise Killed

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            patch.setattr("buhda_dask.jobs.output.Staging.close", lambda _: None)
            patch.setattr(os, "rename", dying)
            patch.setattr(os, "replace", dying)
            buhda(*LINE, "-o", "a.csv")
            pytest.fail("it never came to that move")
        assert buhda(*LINE, "-o", "a.csv").code == 0
        assert Path("a.csv").read_text() == alerts
        xr.testing.assert_equal(buhda_dask.open_result("watch.zarr"), wanted)


@pytest.mark.usefixtures("begun")
def test_alerts_that_cannot_be_written_leave_the_state(buhda, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    before = contents("watch.zarr")
    deliver([32])
    monkeypatch.setattr("buhda_dask.jobs.nightly.write_file", full)
    buhda(*LINE, "-o", "a.tif").refused("No space", code=1)
    assert contents("watch.zarr") == before


def test_a_table_that_grows(buhda):
    table = pd.DataFrame(VALUES[:, 3, :2], DAYS.rename("date"), ["quiet", "felled"])
    for rows, told in ((30, "no alerts"), (30, "no new dates"), (36, "felled")):
        table[:rows].to_csv("in.csv")
        assert told in buhda("monitor", "in.csv", "--state", "w.zarr", "-o", "a.json").out
