"""`buhda monitor`, night after night."""

import contextlib
import itertools
import os
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr

import buhda_dask
from buhda_dask.io.places import Place
from buhda_dask.jobs.status import Claim
from buhda_dask.watch.stamps import step_stamps

from .helpers import ROOT, noise

DAYS = pd.date_range("2020", periods=48, freq="8D")
VALUES = 0.8 + 0.01 * noise(0, 48, 9, 8)
VALUES[32:, 2:5, 1:4] -= 0.4
LINE = ("monitor", "scenes/*.tif", "--state", "watch.zarr")


def tif(path, values, left=5e5, **profile):
    Path(path).parent.mkdir(exist_ok=True, parents=True)
    grid = rasterio.Affine(30, 0, left, 0, -30, 5e6)
    shape = values.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, 1, 32633, grid, values.dtype, **profile) as file:
        file.write(values, 1)


def scene(step, name="ndvi"):
    return Path(f"scenes/{name}_{DAYS[step]:%F}.tif")


def deliver(steps, left=5e5, name="ndvi"):
    for step in steps:
        tif(scene(step, name), VALUES[step].astype("f4"), left)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def ledger(state="watch.zarr"):
    return buhda_dask.open_result(state).buhda.alerts("start").query("alert == 'confirmed'")


@pytest.fixture
def begun(buhda):
    deliver([*range(20), *range(21, 32)])
    ran = buhda(*LINE)
    assert (ran.code, ran.out) == (0, "no alerts\n"), ran.err


@pytest.mark.usefixtures("begun")
def test_each_night_reads_only_what_is_new_and_writes_all_alerts(buhda):
    before = contents("watch.zarr")
    assert buhda(*LINE).out == "no new dates\n"
    assert contents("watch.zarr") == before
    times = scene(3).stat()
    scene(3).write_bytes(bytes(times.st_size))
    os.utime(scene(3), ns=(times.st_atime_ns, times.st_mtime_ns))
    deliver([32])
    assert "9 provisional" in buhda(*LINE, "-o", "a.csv").out
    deliver([34, 33])
    assert "9 confirmed" in buhda(*LINE, "-o", "a.gpkg").out
    patches = geopandas.read_file("a.gpkg")
    assert patches[["date", "pixels", "new"]].values.tolist() == [
        [DAYS[32].tz_localize("UTC"), 9, True]
    ]
    assert "9 confirmed" in buhda("show", "watch.zarr").out
    deliver([35])
    assert buhda(*LINE, "-o", "a.csv").code == 0
    assert pd.read_csv("a.csv")[["alert", "new"]].values.tolist() == [["confirmed", False]] * 9
    assert buhda(*LINE, "-o", "a.tif").out == "no new dates\n"
    with rasterio.open("a.tif") as file:
        assert np.isfinite(file.read()).sum(axis=(1, 2)).tolist() == [9] * 3
    assert buhda(*LINE, "-o", "b.csv", "--since", "last").code == 0
    assert pd.read_csv("b.csv").empty
    shown = buhda("show", "watch.zarr", "--since", DAYS[34], "-o", "c.geojson", "--plot", "c.png")
    assert "9 confirmed" in shown.out, shown.err
    assert geopandas.read_file("c.geojson").pixels.tolist() == [9]
    assert buhda("status", "watch.zarr").out.startswith("done: a watch")


@pytest.mark.usefixtures("begun")
def test_what_does_not_fit_the_state(buhda):
    buhda(*LINE, "--alpha", "0.1").refused("--alpha is 0.1, and was 0.01")
    buhda(*LINE, "--season", "12").refused("--season")
    with Claim(Place.of("watch.zarr"), "another job") as claim:
        buhda(*LINE).refused("another job")
    claim.release()
    Path("notes.csv").write_text("plot,alert\n1,felled\n")
    shutil.copy(scene(0), "map.tif")
    for name in ("notes.csv", "map.tif"):
        before = Path(name).read_bytes()
        buhda(*LINE, "-o", name).refused("--overwrite")
        assert Path(name).read_bytes() == before
    assert buhda(*LINE, "-o", "notes.csv", "--overwrite").code == 0
    assert "time_confirmed" in Path("notes.csv").read_text()


@pytest.mark.usefixtures("begun")
def test_files_that_cannot_be_used_are_named_and_the_rest_go_on(buhda):
    deliver([32, 33, 34, 38, 39])
    deliver([35], left=5e5 + 10)
    deliver([36], name="slope")
    tif(scene(37), (1e4 * VALUES[37]).astype("i2"))
    scene(38).write_text("<html>")
    scene(39).write_bytes(scene(39).read_bytes()[:-100])
    shutil.copy(scene(31), "scenes/ndvi_2092-01-01.tif")
    ran = buhda(*LINE, "-q")
    bad = [scene(35), scene(36, "slope"), *map(scene, (37, 38, 39)), Path("ndvi_2092-01-01.tif")]
    ran.refused("6 inputs set aside", *(path.name for path in bad))
    assert "9 confirmed" in ran.out
    assert (buhda_dask.open_result("watch.zarr").time_seen.values == DAYS[34]).all()


def test_a_first_night_sets_files_aside_too(buhda):
    deliver(range(30))
    scene(7).write_bytes(scene(7).read_bytes()[:-100])
    shutil.copy(scene(8), "scenes/ndvi_2092-01-01.tif")
    buhda(*LINE, "-q").refused("2 inputs set aside", scene(7).name, "2092")
    assert buhda_dask.open_result("watch.zarr").indexes["time"].equals(DAYS[:30].delete(7))


@pytest.mark.usefixtures("begun")
def test_a_rebuild_takes_in_what_came_late_and_keeps_the_ledger(buhda):
    tif("mask.tif", (np.arange(72).reshape(9, 8) > 0).astype("u1"))
    deliver([32, 33, 34, 36])
    tif(scene(37), (VALUES[37] - 0.3 * (np.arange(8) == 7)).astype("f4"))
    buhda(*LINE, "--mask", "mask.tif", "-q").refused("differs in 1 series", "--rebuild")
    before = ledger()
    deliver([20, 35])
    deliver([31], name="ndvi_again")
    os.utime(scene(30))
    ran = buhda(*LINE, "-q")
    assert (ran.code, ran.err.count("came late"), ran.err.count("72 values")) == (0, 2, 2), ran.err
    for step in (32, 33):
        scene(step).unlink()
    ran = buhda(*LINE, "--mask", "mask.tif", "--rebuild")
    assert (ran.code, ran.out) == (0, "no alerts\n"), ran.err
    pd.testing.assert_frame_equal(ledger(), before)
    for step in (38, 39):
        tif(scene(step), (VALUES[step] - 0.3 * (np.arange(8) == 7)).astype("f4"))
    assert "9 alerts: 9 confirmed" in buhda(*LINE, "--mask", "mask.tif").out
    watch = buhda_dask.open_result("watch.zarr")
    assert list(watch.indexes["time"].unique()) == list(DAYS[:40].delete(33))
    assert (watch.alerts_confirmed.sum(), watch.status[0, 0]) == (18, 1)


def test_layers_in_folders_wait_for_each_other_and_keep_their_fill_value(buhda):
    def put(step, layer, **profile):
        values = {"nir": 4000 * VALUES[step], "red": 400 + 5 * noise(step, 9, 8)}
        values = values.get(layer, np.zeros((9, 8))).astype("i2")
        values[0] = values[0] if layer == "qa" else -1
        tif(f"scenes/{DAYS[step]:%Y%m%d}/{layer}.tif", values, **profile)

    line = ("monitor", "scenes/*/*.tif", "--normalized-difference", "nir", "red", "--qa", "qa")
    line += ("--qa-keep", "0", "--state", "watch.zarr", "-q")
    for step, layer in itertools.product(range(32), ("nir", "red", "qa")):
        put(step, layer, nodata=-1)
    put(32, "nir")
    assert "waits until it is whole" in buhda(*line).err
    for step, layer in itertools.product(range(32, 35), ("nir", "red", "qa")):
        put(step, layer)
    ran = buhda(*line)
    assert (ran.code, ran.err, "9 confirmed" in ran.out) == (0, "", True)
    assert buhda_dask.open_result("watch.zarr").time_seen[0].isnull().all()


def test_a_store_whose_dates_exist_before_their_values(buhda):
    cube = xr.DataArray(VALUES, {"time": DAYS}, ("time", "y", "x"), "ndvi")
    orbit = np.resize(["a", "b"], 48)
    cube = cube + (orbit == "b")[:, None, None] * noise(1, 9, 8)
    rows = pd.DataFrame({"date": DAYS, "orbit": orbit})
    rows.to_csv("orbits.csv", index=False)
    empty = cube.where(cube.time < DAYS[30]).chunk(time=2, x=4)
    empty.to_zarr("cube.zarr", consolidated=False)
    line = ("monitor", "cube.zarr", "--confounds", "orbits.csv", "--state", "watch.zarr")
    assert buhda(*line).out == "no alerts\n"
    values = zarr.open_group("cube.zarr")["ndvi"]
    values[30:40, :, 4:] = cube.values[30:40, :, 4:]
    assert buhda(*line).code == 0
    before = step_stamps(Place.of("cube.zarr"), "time", DAYS.values)
    values[30:40, :, :4] = cube.values[30:40, :, :4]
    after = step_stamps(Place.of("cube.zarr"), "time", DAYS.values)
    assert np.flatnonzero(before != after).tolist() == list(range(30, 40))  # only those are read
    ran = buhda(*line, "-q")
    assert (ran.code, ran.err) == (0, "")
    assert ledger().time_after.tolist() == [DAYS[32]] * 9


def test_a_state_of_format_1_carries_on_with_its_alerts(buhda):
    shutil.unpack_archive(ROOT / "tests/fixtures/state-1/nightly.zip")
    table = pd.DataFrame(VALUES[:, 3, :3], DAYS.rename("date"), list("abc"))
    table.loc[DAYS[35] :, "a"] += 0.3
    table[:40].to_csv("in.csv")
    ran = buhda("monitor", "in.csv", "--state", "w.zarr", "-o", "a.csv", "-q")
    assert (ran.code, ran.err) == (0, "")
    assert pd.read_csv("a.csv")[["series", "alert", "new"]].values.tolist() == [
        ["a", "confirmed", True],
        ["b", "confirmed", False],
        ["c", "confirmed", False],
    ]
    assert buhda("monitor", "in.csv", "--state", "w.zarr", "--rebuild").out == "no alerts\n"
    assert len(ledger("w.zarr")) == 3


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
    monkeypatch.setattr("buhda_dask.jobs.alert_files.write_file", full)
    buhda(*LINE, "-o", "a.tif").refused("No space", code=1)
    assert contents("watch.zarr") == before


def test_a_table_that_grows(buhda):
    table = pd.DataFrame(VALUES[:, 3, :2], DAYS.rename("date"), ["quiet", "felled"])
    for rows, told in ((30, "no alerts"), (30, "no new dates"), (36, "felled")):
        table[:rows].to_csv("in.csv")
        assert told in buhda("monitor", "in.csv", "--state", "w.zarr", "-o", "a.json").out
    table["new"] = table["quiet"]
    Path("in.csv").write_text(table[:37].to_csv()[:-17])
    ran = buhda("monitor", "in.csv", "--state", "w.zarr", "-o", "a.json")
    assert (ran.code, "has no line end" in ran.err, "came late" in ran.err) == (0, True, False)
    assert (buhda_dask.open_result("w.zarr").time_seen.values == DAYS[35]).tolist() == [True] * 3
