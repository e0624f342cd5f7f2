import numpy as np
import pandas as pd
import pytest

import buhda_dask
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
    assert exported.sel(series=clean["series"]).equals(clean)


def test_run_log(data):
    found = np.array(positions(open_panel(data / "tcpd_run_log.csv", var="Pace")))
    assert len(found) <= 9
    assert all(np.abs(found - k).min() <= 5 for k in (60, 96, 114, 174, 204, 240, 258, 317))


def test_haxby(data):
    found = np.array(positions(open_panel(data / "haxby_slice_bold.nii.gz")))
    assert len(found) <= 203
    assert all(np.abs(found - 121 * run).min() <= 1 for run in range(1, 12))


def test_sentinel(data):
    result = open_panel(data / "s2_romania_10m.nc", var="ndvi").buhda.detect(season="year")
    assert 3 <= result.sizes["change"] <= 10
    assert (result.jump.min(["y", "x"]) < -0.2).all()
    assert "LAEA" in result["spatial_ref"].attrs["spatial_ref"]


def test_modis(data):
    dates = open_panel(data / "modis_chile_megadrought.nc").buhda.detect(season="year").time_after
    assert len(dates) <= 20
    assert pd.Series(dates).between("2018-07-01", "2019-12-31").any()


def test_other_files(data):
    assert open_panel(data / "acgh.csv").shape == (2215, 43)
    somalia = open_panel(data / "modis_somalia.tif")
    assert (somalia.shape, str(somalia.time.values[0])[:10]) == ((275, 5, 5), "2000-02-18")
    assert buhda_dask.detect(somalia, season="year").jump.rio.crs == somalia.rio.crs
