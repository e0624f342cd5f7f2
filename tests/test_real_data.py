import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buhda_dask
from benchmarks.real_data import averaged_task_score, but_for_joins, each_run_alone, task_scores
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


@pytest.mark.filterwarnings("ignore:many series drift")
@pytest.mark.filterwarnings("ignore:some changes lie closer")
def test_haxby(data):
    scan = open_panel(data / "haxby_slice_bold.nii.gz").compute()
    alone = task_scores(each_run_alone(scan))
    assert alone[0] >= 0.6
    assert alone[1] >= 0.85
    found = np.array(positions(scan, runs=np.arange(len(scan)) // 121, trend=1))
    assert not np.isin(found % 121, [120, 0, 1]).any()
    recall, precision = task_scores(found)
    assert recall >= 0.6
    assert precision >= 0.85


@pytest.mark.filterwarnings("ignore:many series drift")
@pytest.mark.filterwarnings("ignore:some changes lie closer")
def test_the_joins_of_runs_are_changes(data):
    found = positions(open_panel(data / "haxby_slice_bold.nii.gz").compute())
    assert set(found) >= set(range(121, 1452, 121))
    recall, precision = task_scores(but_for_joins(np.array(found)))
    assert recall >= 0.6
    assert precision >= 0.85


def test_sentinel(data):
    scene = open_panel(data / "s2_romania_10m.nc", var="ndvi")
    result = scene.buhda.detect(season="year")
    assert {2017, 2019, 2020} <= set(result.time_after.dt.year.values)
    assert result.sizes["change"] <= 7
    is_early = result.time_after.dt.year < 2017
    assert (result.jump[~is_early].min(["y", "x"]) < -0.2).all()
    # The images show an older clearing at the northern edge, which greens in August 2016.
    assert (result.jump[is_early, :8, 40:60].mean(["y", "x"]) > 0.05).all()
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
    assert 1724 in positions(pd.read_csv(data / "acgh.csv")["ind3"])


def test_other_files(data):
    assert open_panel(data / "acgh.csv").shape == (2215, 43)
    somalia = open_panel(data / "modis_somalia.tif")
    assert (somalia.shape, str(somalia.time.values[0])[:10]) == ((275, 5, 5), "2000-02-18")
    assert buhda_dask.detect(somalia, season="year").jump.rio.crs == somalia.rio.crs


def test_a_faint_yearly_season_is_warned_of(data):
    returns = open_panel(data / "london_hpi_as_exported.csv", transform="log-return")
    with pytest.warns(UserWarning, match="--season year"):
        returns.buhda.detect()


def test_the_advice_on_drift_goes_beyond_the_trend_that_was_given(data):
    with pytest.warns(UserWarning, match="--trend 2"):
        open_panel(data / "tcpd_run_log.csv").buhda.detect(trend=1)


def test_two_changes_of_season_are_a_whole_cycle_apart(data):
    scene = xr.open_dataset(data / "s2_romania_20m.nc", decode_coords="all").load()
    each = scene.buhda.detect_each(bands=True, season="year", forms=["season"])
    assert (each.changes_found > 1).any()
    assert not (each.time_after.diff("ordinal") < np.timedelta64(365, "D")).any()
