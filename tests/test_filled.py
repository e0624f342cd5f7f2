"""Gaps in disguise: fill values, and values that were repeated or interpolated."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask.model.gaps import without_disguised_gaps

from .helpers import noise, positions, small_blocks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS = np.arange(200.0)
STEP = (STEPS >= 120)[:, None]
UNEVEN = np.cumsum(np.random.default_rng(2).integers(1, 5, 200)).astype(float)
WHITE = noise(0, 200, 300)
RAIN = abs(WHITE) * (noise(1, 200, 300) > 0)


def gappy(share=0.5):
    values = 40 + WHITE + 1.5 * STEP
    values[1:-1][np.random.default_rng(1).random((198, 300)) < share] = np.nan
    return pd.DataFrame(values)


FILLINGS = {
    "-9999": lambda table: table.fillna(-9999),
    "0": lambda table: table.fillna(0),
    "-3000": lambda table: table.fillna(-3000),
    "repeated": lambda table: table.ffill(),
    "repeated and rounded": lambda table: table.ffill().round(2),
    "interpolated": lambda table: table.interpolate().astype("f4"),
    "interpolated and rounded": lambda table: table.interpolate().round(2),
    "interpolated in time": lambda table: table.set_axis(UNEVEN).interpolate("index"),
}


@pytest.mark.parametrize("name", FILLINGS)
def test_the_gaps_are_found_again(name):
    is_gap = gappy(0.3).isna().to_numpy()
    filled = FILLINGS[name](gappy(0.3))
    found = without_disguised_gaps(filled.to_numpy(), filled.index.to_numpy(float))
    assert np.isnan(found.values[is_gap]).mean() > 0.99
    assert np.isnan(found.values[~is_gap]).mean() < 0.02
    assert found.fill_values + found.filled == np.isnan(found.values).sum()
    assert filled.notna().all(axis=None)


@pytest.mark.parametrize(
    "values",
    [
        WHITE,
        (WHITE / 2 + STEP).round(),
        WHITE.cumsum(axis=0).round(),
        np.random.default_rng(0).poisson(1 + STEP, (200, 300)),
        RAIN + STEP,
        np.maximum(WHITE, -0.3),
        np.where(STEP, 3, 20 + WHITE),
        np.where(STEPS[:, None] // 6 % 2, 0, 50 + WHITE),
        STEPS[:, None] + 0.01 * WHITE,
        WHITE[STEPS.astype(int) // 40],
        999 + WHITE.round(),
    ],
    ids="white coarse walk counts rain censored outage on-off trend exact about-999".split(),  # noqa: SIM905
)
def test_true_values_stay(values):
    assert without_disguised_gaps(values, STEPS).values is values


@pytest.mark.parametrize("name", ["-9999", "repeated"])
def test_every_call_gives_the_result_of_the_gaps_and_counts_them(name, caplog):
    table = gappy()
    filled = xr.DataArray(FILLINGS[name](table).values, dims=("time", "series"))
    with small_blocks(), caplog.at_level(logging.INFO, "buhda_dask.input"):
        result = filled.chunk(time=60, series=100).buhda.detect().compute()
    assert f"gaps: {table.isna().sum().sum():,} " in caplog.text
    assert result.position.values.tolist() == [120]
    assert_allclose(result.jump, buhda_dask.detect(table.values).jump, atol=1e-4)
    assert filled.buhda.segment().position.values.tolist() == [120]
    each = filled.buhda.detect_each()
    assert_array_equal(each.position, buhda_dask.detect_each(table.values).position)


@pytest.mark.parametrize("name", ["0", "repeated", "interpolated and rounded"])
def test_a_watch_passes_over_them_and_still_sees_a_change(name):
    table = gappy(0.4) - 1.5 * STEP
    table.iloc[150:, :20] -= 9
    filled = xr.DataArray(FILLINGS[name](table).values, {"time": STEPS, "series": table.columns})
    watch = filled[:100].buhda.monitor().buhda.update(filled[90:])
    assert (watch.alerts_confirmed[:20] > 0).all()
    assert (watch.alerts_confirmed[20:] > 0).mean() < 0.02


def test_a_frozen_sensor_is_no_change():
    values = (20 + WHITE[:, :5]).round(2)
    values[80:140, 0] = values[79, 0] = 22.0
    assert positions(values) == []
    alerts = buhda_dask.monitor(values[:70]).buhda.update(values[70:]).buhda.alerts()
    assert alerts[["alert", "time_after"]].values.tolist() == [["stuck", 80]]


def test_dry_spells_are_not_taken_for_filled_gaps():
    rng = np.random.default_rng(0)
    rain = rng.exponential(1, (200, 50)) * (rng.random((200, 50)) < 0.15)
    assert buhda_dask.detect(rain).sizes["change"] == 0


def test_ties_of_coarse_values_are_real():
    rng, step = np.random.default_rng(0), (np.arange(200) >= 120)[:, None]
    rain = rng.exponential(size=(200, 50)) * (rng.random((200, 50)) < 0.5)
    for values in (
        rng.poisson(1 + step, (200, 50)),
        (noise(0, 200, 50) / 2 + step).round(),
        rain + step,
    ):
        assert positions(values) == [120]


def test_a_series_with_few_true_values_is_still_known_to_be_filled():
    values = np.where(noise(1, 200, 500) > 1.1, noise(0, 200, 500), np.nan)  # 14% are left
    filled = pd.DataFrame(values).ffill().bfill().to_numpy()
    assert without_disguised_gaps(filled, np.arange(200.0)).is_filled.mean() > 0.85
