import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import buhda_dask
from benchmarks.real_data import averaged_task_score
from buhda_dask import open_panel

from .helpers import positions


@pytest.fixture
def data(shared):
    return shared / "data"


def test_london(data):
    returns = open_panel(data / "london_hpi.csv", transform="log-return")
    years = returns.buhda.detect(method="paper", pca=True).time_after.dt.year
    assert years.isin([2007, 2008, 2009]).any()


def test_london_as_exported(data):
    clean, exported = (open_panel(data / f"london_hpi{name}.csv") for name in ("", "_as_exported"))
    assert clean.shape == (358, 32)
    np.testing.assert_array_equal(exported.sel(series=clean["series"]), clean)
    np.testing.assert_array_equal(exported.time, clean.time)


def test_run_log(data):
    found = np.array(positions(open_panel(data / "tcpd_run_log.csv", var="Pace")))
    assert len(found) <= 9
    assert all(np.abs(found - k).min() <= 5 for k in (60, 96, 114, 174, 204, 240, 258, 317))


def test_faint_blocks_are_left_to_segment(data):
    scan = open_panel(data / "haxby_slice_bold.nii.gz").compute()
    results = [scan[start : start + 121].buhda.detect() for start in (0, 121, 242)]
    empty = [result for result in results if not result.sizes["change"]]
    assert empty
    assert all("segment" in result.attrs["advice"] for result in empty)


@pytest.mark.slow
def test_the_joins_of_runs_are_changes(data):
    """The faintest are no larger than the task's blocks."""
    found = positions(open_panel(data / "haxby_slice_bold.nii.gz").compute())
    assert np.isin(range(121, 1452, 121), found).sum() >= 9


def test_sentinel(data):
    scene = open_panel(data / "s2_romania_10m.nc", var="ndvi")
    result = scene.buhda.detect(season="year")
    assert {2017, 2019, 2020} <= set(result.time_after.dt.year.values)
    assert (result.jump.min(["y", "x"]) < -0.2).all()
    assert "LAEA" in result["spatial_ref"].attrs["spatial_ref"]
    loss = scene.buhda.detect_each(season="year").buhda.largest("down").time_after.dt.year.values
    assert all((loss == year).sum() >= 5 for year in range(2017, 2021))


def test_modis(data):
    dates = open_panel(data / "modis_chile_megadrought.nc").buhda.detect(season="year").time_after
    assert len(dates) <= 7
    assert pd.Series(dates).between("2018-07-01", "2019-12-31").any()


def test_blood_flow_that_takes_five_seconds(data):
    assert averaged_task_score(buhda_dask.detect) >= 0.85


def test_a_step_in_copy_numbers(data):
    """The step's first two values lie on either side of both levels, so one is an outlier."""
    result = buhda_dask.detect(pd.read_csv(data / "acgh.csv")["ind3"])
    own = result.isel(change=abs(result.position - 1724).argmin("change"))
    assert own.position_low <= 1724 <= own.position <= own.position_high <= 1728


def test_other_files(data):
    assert open_panel(data / "acgh.csv").shape == (2215, 43)
    somalia = open_panel(data / "modis_somalia.tif")
    assert (somalia.shape, str(somalia.time.values[0])[:10]) == ((275, 5, 5), "2000-02-18")
    assert buhda_dask.detect(somalia, season="year").jump.rio.crs == somalia.rio.crs


def test_a_faint_yearly_season_is_warned_of(data):
    returns = open_panel(data / "london_hpi_as_exported.csv", transform="log-return")
    with pytest.warns(UserWarning, match="--season year"):
        returns.buhda.detect()


def test_two_changes_of_season_are_a_whole_cycle_apart(data):
    scene = xr.open_dataset(data / "s2_romania_20m.nc", decode_coords="all").load()
    each = scene.buhda.detect_each(bands=True, season="year", forms=["season"])
    assert (each.changes_found > 1).any()
    assert not (each.time_after.diff("ordinal") < np.timedelta64(365, "D")).any()


def test_hectares_by_year_agree_on_every_route(data, buhda):
    ndvi = open_panel(data / "s2_romania_10m.nc", var="ndvi")
    ndvi.buhda.detect_each(season="year").to_netcdf("each.nc")
    loss = buhda_dask.open_result("each.nc").buhda.select("down", pick="largest", min_pixels=5)
    choice = ["--direction", "down", "--pick", "largest", "--min-pixels", "5"]
    buhda("show", "each.nc", *choice, "-o", "loss.tif").ok()
    areas = loss.buhda.areas().query("pixels > 0").set_index("year").hectares
    changes, patches = loss.buhda.changes(), loss.buhda.patches()
    with rasterio.open("loss.tif") as file:
        mapped = pd.Series(file.read(1).ravel() // 1).value_counts().sort_index() / 100
    assert areas.sum() > 5
    np.testing.assert_allclose(mapped, areas)
    np.testing.assert_allclose(changes.groupby(changes.time_after.dt.year).hectares.sum(), areas)
    np.testing.assert_allclose(patches.groupby(patches.date.dt.year).hectares.sum(), areas)
