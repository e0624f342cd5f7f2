import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buhda_dask

from .helpers import noise, positions, small_blocks


def seasonal(time, fraction, p=30, at=None, size=2.0, seed=0):
    rng = np.random.default_rng(seed)
    phase = 2 * np.pi * (np.asarray(fraction)[:, None] + rng.random(p) / 4)
    values = noise(seed, len(time), p) + 5 * np.sin(phase) + 2 * np.cos(2 * phase) + 10
    if at is not None:
        values[at:] += size
    return xr.DataArray(values, {"time": time}, ("time", "series"))


def uneven(**options):
    days = np.sort(np.random.default_rng(1).choice(1800, 160, replace=False))
    return seasonal(np.datetime64("2018-01-01") + days, days / 365.2425, **options)


@pytest.mark.parametrize("size", [2, 200])
def test_a_step_is_neither_absorbed_nor_echoed(size):
    result = uneven(at=70, size=size).buhda.detect(season="year")
    assert result.position.values.tolist() == [70]
    assert result.jump.mean() == pytest.approx(size, abs=0.1)
    assert result.segment_mean[0].mean() == pytest.approx(10, abs=0.1)


@pytest.mark.parametrize("size", [4, 10, 60, 5000])
def test_a_step_that_the_sample_misses_neither_hides_nor_echoes(size):
    panel = uneven(p=30_000)
    panel[70:, 7] += size
    with small_blocks("4MB"):
        assert positions(panel.chunk(series=5000), season="year") == [70]


def test_a_season_with_gaps():
    panel = uneven(at=70)
    panel = panel.where(np.random.default_rng(0).random(panel.shape) > 0.3)
    assert positions(panel, season="year") == [70]
    assert min(abs(k - 70) for k in positions(panel, season="year", method="paper")) <= 2


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 360), ("noleap", 365)])
def test_calendars(calendar, days):
    time = xr.date_range("1990-01-01", periods=900, freq="20D", calendar=calendar, use_cftime=True)
    result = seasonal(time, np.arange(900) * 20 / days, at=500).buhda.detect(season="year")
    assert result.time_after.values.tolist() == [time[500]]
    assert result.scale.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "season", [24, "1D", "day", pd.Timedelta(hours=24), np.timedelta64(1, "D")]
)
def test_periods(season):
    time = pd.date_range("2020", periods=240, freq="h")
    assert positions(seasonal(time, np.arange(240) / 24, at=100), season=season) == [100]


def test_an_unset_season_is_warned_of(recwarn):
    with pytest.warns(UserWarning, match='season="year"'):
        uneven().buhda.detect()
    with pytest.warns(UserWarning, match="season=12 "):
        buhda_dask.detect(seasonal(np.arange(240), np.arange(240) / 12))
    recwarn.clear()
    uneven().copy(data=noise(0, 160, 30) + 9 * (np.arange(160) > 50)[:, None]).buhda.detect()
    assert not recwarn.list


def test_trend():
    t = np.linspace(-1, 1, 200)[:, None]
    values = noise(0, 200, 30) + 6 * t * noise(1, 30) + 4 * t**2
    assert positions(values, trend=2) == []
    values[120:] += 2
    result = buhda_dask.detect(values, trend=2)
    assert result.position.values.tolist() == [120]
    assert result.jump.mean() == pytest.approx(2, abs=0.2)


def test_confounds():
    motion = pd.DataFrame(noise(1, 200, 3).cumsum(axis=0))
    motion[3] = np.arange(200) >= 50
    values = noise(0, 200, 30) + motion.to_numpy(float) @ noise(2, 4, 30)
    values[120:] += 2
    motion["derivative"], motion["constant"] = motion[0].diff(), 1.0
    result = buhda_dask.detect(values, confounds=motion)
    assert result.position.values.tolist() == [120]
    assert result.jump.mean() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("options", [{"trend": 1}, {"season": 50}], ids=str)
@pytest.mark.parametrize("share", [0.1, 0.5])
def test_a_fit_does_not_shrink_the_noise_of_data_with_ties(options, share):
    values = np.random.default_rng(0).random((200, 50)) < share
    result = buhda_dask.detect(values, **options)
    assert result.sizes["change"] == 0
    assert (result.scale > 0.5 * values.std(axis=0)).all()
