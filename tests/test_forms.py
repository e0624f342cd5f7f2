"""Shared changes that take time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import buhda_dask
from benchmarks import accuracy, cases

from .helpers import ROOT, noise, positions

STEPS = np.arange(160)[:, None]
SIGNAL = 6 * np.clip((STEPS - 39) / 20, 0, 1) - 4 * (STEPS >= 110)


@pytest.fixture(scope="module")
def panel():
    values = noise(0, 160, 120) + SIGNAL * (np.arange(120) < 80)
    return xr.DataArray(values, {"time": pd.date_range("2020", periods=160)}, ("time", "series"))


@pytest.mark.parametrize("name", cases.GRADUAL)
def test_gradual_changes(name):
    assert sum(accuracy.gradual_run(name, seed) for seed in range(5)) >= 4


@pytest.mark.parametrize(("duration", "size"), [(1, 4), (8, 12)])
def test_many_changes_keep_their_form(duration, size):
    right, starts = [], np.arange(25, 275, 25)
    for seed in range(15):
        sizes = np.random.default_rng(seed).choice([-size, size], len(starts))
        mean = np.clip((np.arange(280)[:, None] - starts + 1) / duration, 0, 1) @ sizes
        result = buhda_dask.detect(mean + noise(seed + 100, 280))
        right += list((result.duration.values > 1) == (duration > 1))
    assert len(right) >= 140
    assert np.mean(right) >= 0.92


@pytest.mark.parametrize("options", [{}, {"trend": 1}, {"pca": 1}, {"by": {"series": 40}}])
def test_a_ramp_has_its_ends_its_size_and_its_fit(panel, options):
    result = panel.buhda.detect(**options)
    table = result.buhda.table().drop_duplicates("time_after")
    ramp, jump = table.iloc[0], table.iloc[-1]
    assert (ramp.position, ramp.duration) == (pytest.approx(40, abs=1), pytest.approx(20, abs=2))
    assert ramp.time_end == panel.time.values[ramp.position + ramp.duration - 1]
    assert (jump.position, jump.duration, jump.time_end) == (110, 1, jump.time_after)
    assert_allclose(result.jump[:, :80].mean("series"), [6, -4], atol=0.15)
    assert_allclose(result.buhda.fitted(full=True)[:, :80].mean("series"), SIGNAL[:, 0], atol=0.4)
    assert result.buhda.largest().duration[:80].median() == pytest.approx(20, abs=2)


def test_a_ramp_is_stored_and_shown(panel, buhda):
    panel.to_netcdf("in.nc")
    ran = buhda("detect", "in.nc", "-o", "r.zarr", "--plot", "r.png")
    assert "time_end" in ran.out
    stored = buhda_dask.open_result("r.zarr")
    assert stored.attrs["buhda_format"] == 4
    assert_allclose(stored.buhda.fitted(), panel.buhda.detect().buhda.fitted())


def test_results_of_every_format_have_durations():
    for name, longest in (("1/result.nc", 1), ("2/linear.nc", 1), ("3/ramp.nc", 20)):
        result = buhda_dask.open_result(ROOT / f"tests/fixtures/format-{name}")
        assert result.duration.max() == longest
        assert (result.time_end > result.time_after).any() == (longest > 1)
        assert result.buhda.fitted().notnull().all()


def test_strength_is_the_same_however_a_change_was_chosen(panel):
    plain, told = panel.buhda.detect(), panel.buhda.detect(n_changes=4)
    same = told.strength[np.isin(told.position, plain.position)]
    assert_allclose(same, plain.strength)
    assert np.sort(told.strength)[1] < 1.3


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_series_changes_nothing(seed):
    panel = buhda_dask.simulate("HD-mixed", seed=seed).values
    assert positions(panel[:, ::-1]) == positions(panel)


def test_quiet_sensors_do_not_dilute_one_that_steps():
    values = noise(0, 600, 8).cumsum(axis=0) * 0.05 + noise(1, 600, 8)
    values[350:, 3] += 6
    assert positions(values) == positions(values[:, 3]) == [350]
