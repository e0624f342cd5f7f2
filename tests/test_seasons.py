"""Several seasons, and those that the data shows."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buhda_dask
from buhda_dask import InputError

from .helpers import noise, positions, small_blocks

STEPS = np.arange(200)[:, None]


def hourly_load(time):
    angle = 2 * np.pi * time.hour.values / 24
    cycle = 10 * np.sin(angle) + 4 * np.sin(2 * angle) - 6 * (time.day_of_week.values >= 5)
    values = cycle[:, None] * np.linspace(0.5, 1.5, 5) + noise(0, len(time), 5)
    values[500:] += 4
    return pd.DataFrame(values, time)


def cyclic(period, width=20):
    phases = np.linspace(0, 1, width)
    return (
        noise(1, 200, width) + 3 * np.sin(2 * np.pi * STEPS / period + phases) + 2 * (STEPS >= 120)
    )


@pytest.mark.parametrize("season", [["1D", "7D"], ("week", "day"), "auto"])
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_day_and_a_week_with_its_weekend(season, zone):
    time = pd.date_range("2023-01-03 15:00", periods=24 * 7 * 6, freq="h", tz=zone)
    assert positions(hourly_load(time), season=season) == [500]


def test_a_list_in_steps_and_on_the_command_line(buhda, tmp_path):
    frame = hourly_load(pd.date_range("2023-01-02", periods=24 * 7 * 6, freq="h"))
    assert positions(frame.values, season=[24, 168]) == [500]
    frame.rename_axis("time").add_prefix("meter").to_csv(tmp_path / "load.csv")
    ran = buhda("detect", tmp_path / "load.csv", "--season", "1D,7D", "--json")
    assert ran.positions == [500]
    assert '"1D,7D"' in json.dumps(json.loads(ran.out))


@pytest.mark.parametrize("period", [4, 12, 9.3, 31.7])
def test_auto_finds_a_period_in_steps(period):
    result = buhda_dask.detect(cyclic(period), season="auto")
    assert result.position.values.tolist() == [120]
    assert float(result.attrs["season"]) == pytest.approx(period, rel=0.004)


def test_auto_gives_what_its_season_would_on_any_chunks_and_when_resumed(tmp_path):
    panel = xr.DataArray(cyclic(12, 300), dims=("time", "series"))
    told = panel.buhda.detect(season=12)
    for _ in range(2):
        with small_blocks():
            lazy = panel.chunk(time=50, series=70)
            found = lazy.buhda.detect(season="auto", checkpoint=tmp_path / "ck")
            xr.testing.assert_allclose(found.jump, told.jump, atol=1e-4)
        assert found.attrs["season"] == "12"
    with pytest.raises(InputError, match="season"):
        lazy.buhda.detect(checkpoint=tmp_path / "ck")
    assert panel.buhda.detect_each(season="auto").attrs["season"] == "12"
    assert set(positions(panel, season="auto", by={"series": 150})) == {120}


@pytest.mark.parametrize(
    "values",
    [
        noise(2, 200, 5),
        noise(3, 200, 5).cumsum(axis=0),
        noise(4, 200, 5) + 9 * (STEPS // 50 % 2),
        1.0 * (STEPS >= 77),
    ],
)
def test_auto_finds_none_in_noise_walks_and_steps(values):
    result = buhda_dask.detect(values, season="auto")
    assert result.attrs["season"] == "none"
    assert result.position.values.tolist() == positions(values)


def test_auto_knows_a_year_on_uneven_dates():
    days = np.sort(np.random.default_rng(0).choice(1500, 200, replace=False))
    values = noise(5, 200, 10) + 3 * np.cos(2 * np.pi * days[:, None] / 365.25) + 2 * (STEPS >= 90)
    result = buhda_dask.detect(
        pd.DataFrame(values, np.datetime64("2015-03-01") + days), season="auto"
    )
    assert (result.attrs["season"], result.position.values.tolist()) == ("year", [90])


@pytest.mark.parametrize("season", [["auto", 12], [12, "often"], [12, 1], [[12]]])
def test_a_bad_list_is_refused(season):
    with pytest.raises(InputError, match="season"):
        buhda_dask.detect(cyclic(12), season=season)
