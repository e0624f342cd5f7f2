"""`detect_each`, and segments with slopes."""

import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from benchmarks.each import BENDS, is_right

from .helpers import ROOT, noise, positions, slow, small_blocks


@pytest.fixture(scope="module")
def forest():
    return buhda_dask.simulate("forest", shape=(184, 48, 64))


@pytest.fixture(scope="module")
def each(forest):
    return forest.buhda.detect_each(season="year")


def test_each_pixel_gets_its_date(forest, each):
    truth, loss = forest.true_position.values, each.buhda.largest("down")
    seen = forest.notnull().values & (np.arange(184)[:, None, None] >= truth)
    assert np.mean((loss.position.values == seen.argmax(axis=0))[truth >= 0]) > 0.9
    assert np.mean(each.changes_found.values[truth < 0] > 0) < 0.015
    cleared = loss.where(truth >= 0)
    assert cleared.jump.median() == pytest.approx(-0.27, abs=0.04)
    assert cleared.slope_after.median() == pytest.approx(0.28 / 4, abs=0.02)  # it heals in 4 years
    assert_array_equal(loss.time_after.isnull(), loss.position == -1)
    assert each.buhda.table().n_changed.sum() == each.changes_found.sum()
    whole, lines = (abs(forest - each.buhda.fitted(full=full)).mean() for full in (True, False))
    assert whole < 0.03 < lines


@pytest.mark.parametrize("chunks", [slow({"time": 1}), {"time": 50, "y": 20}])
def test_chunks_and_workers_change_nothing(forest, each, chunks, client):
    with small_blocks("400kB"):
        lazy = forest.chunk(chunks).buhda.detect_each(season="year")
    assert lazy.jump.chunks
    xr.testing.assert_identical(lazy.compute(), each)


def test_several_changes_and_their_limit():
    values = noise(0, 200, 3)
    for at, size in ((40, 6), (90, -12), (150, 9)):
        values[at:, 0] += size
    values[88:92, 0] = np.nan
    result = buhda_dask.detect_each(values, mask=np.array([True, True, False]))
    assert result.position.values.T.tolist() == [[40, 92, 150, -1], [-1] * 4, [-1] * 4]
    assert result.time_before[1, 0] == 87
    assert result.status.values.tolist() == [0, 0, 1]
    assert result.buhda.largest("up").position[0] == 150
    assert buhda_dask.detect_each(values[:, 0], max_changes=2).position.values.tolist() == [92, 150]


@pytest.mark.parametrize("kind", ["slow", "heavy", "units", "bends"])
def test_other_noise_is_not_cut(kind):
    rng, values = np.random.default_rng(0), noise(0, 120, 3000)
    if kind == "slow":
        values[:, :300] = values[:, :300].cumsum(axis=0)
    elif kind == "heavy":
        values = rng.standard_t(3, values.shape)
    elif kind == "units":
        values *= 10 ** rng.uniform(-3, 3, 3000)
    else:
        values += np.outer(np.linspace(-1, 1, 120) ** 2, 2 * rng.standard_normal(3000))
    assert (buhda_dask.detect_each(values).changes_found > 0).mean() < 0.005


@pytest.mark.parametrize("name", ["r.zarr", slow("r.nc"), "r.tif"])
def test_the_command_writes_it(forest, each, name, buhda):
    forest.rio.write_crs(32633).to_netcdf("forest.nc")
    more = ["--direction", "down"] * (name == "r.tif")
    ran = buhda(
        "detect", "forest.nc", "--each", "--season", "year", "-o", name, "--plot", "r.png", *more
    )
    assert ran.code == 0, ran.err
    assert buhda("status", name).code == 0
    if name != "r.tif":
        stored = buhda_dask.open_result(name)
        assert stored.attrs["buhda_format"] == 4
        assert_array_equal(stored.time_after, each.time_after)
        assert_allclose(stored.buhda.fitted(full=True), each.buhda.fitted(full=True))
        return
    loss = each.buhda.largest("down")
    with rasterio.open(name) as file:
        assert file.descriptions == ("date (decimal year)", "jump", "strength")
        assert (file.crs.to_epsg(), np.isnan(file.nodata)) == (32633, True)
        assert_array_equal(np.floor(file.read(1)), loss.time_after.dt.year)
        assert_array_equal(file.read(2), loss.jump)


def test_a_detached_job_writes_a_scan(client, tmp_path):
    scan = buhda_dask.simulate("blocks", shape=(32, 12, 12, 3))
    job = buhda_dask.submit(scan.chunk(x=6), each=True, output=tmp_path / "map.nii.gz")
    job.result()
    date = nibabel.load(tmp_path / "map.nii.gz").get_fdata()[..., 0]
    assert np.nanmedian(date[scan.active.values]) == 32


def test_options_that_do_not_apply_are_refused(buhda, store):
    buhda("detect", store, "--each", "--tile", "8").refused("by does not apply")
    buhda("detect", store, "--each", "--labels", "districts.gpkg").refused("--areas")
    buhda("detect", store, "--segments", "linear", "--method", "paper").refused("robust")


@pytest.mark.parametrize("case", BENDS)
def test_bends_and_drops_among_slopes(case):
    rng = np.random.default_rng(0)
    assert sum(is_right(rng, case) for _ in range(5)) >= 4


@pytest.mark.parametrize("by", [None, {"series": 40}])
def test_lines_on_uneven_dates_with_gaps_and_a_season(by):
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(2900, 200, replace=False))
    years = days[:, None] / 365.2425
    signal = 0.5 * years + (np.arange(200) >= 120)[:, None] * (2 * (years - years[120]) - 5)
    season = 3 * np.sin(2 * np.pi * years)
    values = np.where(rng.random((200, 80)) < 0.2, np.nan, signal + season + noise(0, 200, 80))
    panel = xr.DataArray(values, {"time": np.datetime64("2010-01-01") + days}, ("time", "series"))
    result = panel.buhda.detect(segments="linear", season="year", by=by)
    assert set(result.position.values) == {120}
    assert_allclose(result.segment_slope.mean("series"), [0.5, 2.5], atol=0.1)
    largest = result.buhda.largest()
    assert largest.jump.mean() == pytest.approx(-5, abs=0.2)
    assert (largest.time_after == panel.time[120]).all()
    assert_allclose(
        result.buhda.fitted(full=True).mean("series"), (signal + season)[:, 0], atol=0.3
    )
    (axes,) = result.buhda.plot_series(panel, isel={"series": 3})
    assert_array_equal(axes.lines[0].get_ydata(), values[:, 3])
    assert len(positions(panel, segments="linear", season="year", n_changes=3)) == 3


def test_a_season_that_is_never_seen_in_winter_leaves_the_means_in_range():
    time = pd.date_range("2018", periods=138, freq="16D")
    values = (
        0.5
        + 0.03 * noise(0, 138, 100)
        + 0.25 * np.cos((time.day_of_year.values[:, None] - 200) / 58)
    )
    values[~time.month.isin([6, 7, 8])] = np.nan
    means = buhda_dask.detect(pd.DataFrame(values, time), season="year").segment_mean
    assert 0.3 < means.min() <= means.max() < 1


def test_results_of_format_2_open_whole():
    panel = buhda_dask.open_panel(ROOT / "tests/fixtures/format-1/panel.csv")
    panel[20:] += 9
    for name in ("each.nc", "linear.nc"):
        result = buhda_dask.open_result(ROOT / "tests/fixtures/format-2" / name)
        assert result.buhda.table().position.tolist() == [20]
        assert_allclose(result.buhda.fitted().mean("time"), panel.mean("time"), atol=0.1)
    each = buhda_dask.open_result(ROOT / "tests/fixtures/format-2/each.nc")
    assert_array_equal(each.form, each.position >= 0)
    assert_array_equal(each.time_end, each.time_after)
