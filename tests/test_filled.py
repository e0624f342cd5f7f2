"""Gaps that were filled before the data came."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buhda_dask

from .helpers import noise, positions, small_blocks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def gappy(share=0.6):
    values = noise(0, 200, 300) + 1.5 * (np.arange(200) >= 120)[:, None]
    values[1:][np.random.default_rng(1).random((199, 300)) < share] = np.nan
    return pd.DataFrame(values)


@pytest.mark.parametrize("share", [0.3, 0.75])
def test_values_filled_forward_are_gaps_again(share, tmp_path):
    expected = buhda_dask.detect(gappy(share).values)
    assert expected.position.values.tolist() == [120]
    filled = xr.DataArray(gappy(share).ffill().values, dims=("time", "series"))
    for panel in (filled, filled.chunk(time=60, series=100)):
        with small_blocks(), pytest.warns(UserWarning, match="treated as gaps"):
            result = panel.buhda.detect(checkpoint=tmp_path / "ck").compute()
        np.testing.assert_allclose(result.jump, expected.jump, atol=1e-4)
    assert filled.notnull().all()


def test_each_series_too():
    with pytest.warns(UserWarning, match="treated as gaps"):
        result = buhda_dask.detect_each(gappy().ffill().values)
    np.testing.assert_array_equal(result.position, buhda_dask.detect_each(gappy().values).position)


@pytest.mark.filterwarnings("ignore:some changes lie closer")
@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (noise(0, 40, 20).repeat(7, axis=0), {}, "upsampled"),
        (gappy().ffill().values, {"scale": 1.0}, "upsampled"),
        (gappy().ffill().values, {"by": np.arange(300) // 150}, "upsampled"),
        (gappy().interpolate().values, {}, "interpolated"),
    ],
)
def test_other_filling_is_warned_of(values, options, words):
    with pytest.warns(UserWarning, match=words):
        buhda_dask.detect(values, **options)


def test_ties_of_coarse_values_are_real():
    rng, step = np.random.default_rng(0), (np.arange(200) >= 120)[:, None]
    rain = rng.exponential(size=(200, 50)) * (rng.random((200, 50)) < 0.5)
    for values in (
        rng.poisson(1 + step, (200, 50)),
        (noise(0, 200, 50) / 2 + step).round(),
        rain + step,
    ):
        assert positions(values) == [120]


@pytest.mark.filterwarnings("error:many values")
def test_dry_spells_are_not_taken_for_filled_gaps():
    rng = np.random.default_rng(0)
    rain = rng.exponential(1, (200, 50)) * (rng.random((200, 50)) < 0.15)
    assert buhda_dask.detect(rain).sizes["change"] == 0
