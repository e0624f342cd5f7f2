"""`detect_each` with ramps, seasons, dips, recoveries and bands."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError
from buhda_dask.forms import FORMS, Form

from .helpers import ROOT, noise, small_blocks

STEP = np.arange(184)
TIME = pd.date_range("2016", periods=184, freq="16D")
WAVE = np.sin(2 * np.pi * STEP * 16 / 365.2425)
AFTER = STEP >= 90
SHAPES = {
    "jump": (-6.0 * AFTER, 1, -6),
    "ramp": (-12 * np.clip((STEP - 89) / 24, 0, 1), 24, -12),
    "season": (5 * AFTER * WAVE, 1, 5),
    "dip": (-8 * np.interp(STEP, [89, 94, 104, 109], [0, 1, 1, 0]), 20, -8),
    "jump that fades": (-12 * AFTER * np.exp((90 - STEP) / 10), 1, -12),
}


def dated(values, *dims):
    return xr.DataArray(values, {"time": TIME}, ("time", *dims))


def form_names(result):
    return np.array(result.form.attrs["flag_meanings"].split())[result.form.values]


@pytest.mark.parametrize("name", SHAPES)
def test_each_form_has_its_date_its_size_and_its_fit(name):
    shape, duration, size = SHAPES[name]
    signal = 4 * WAVE[:, None] + np.outer(shape, np.arange(300) < 100)
    values = np.where(noise(1, 184, 300) > 0.8, np.nan, signal + noise(0, 184, 300))
    result = dated(values, "series").buhda.detect_each(season="year")
    found = result.buhda.largest().isel(series=slice(100))
    assert np.mean(form_names(found) == name.split()[0]) > 0.9
    assert found.position.median() == pytest.approx(90, abs=1)
    assert found.duration.median() == pytest.approx(duration, abs=1)
    assert found.jump.median() == pytest.approx(size, rel=0.06)
    assert found.level_before.median() == pytest.approx(0, abs=0.2)
    ends = (found.position + found.duration - 1).values
    assert_array_equal(found.time_end[ends > 0], TIME[ends[ends > 0]])
    assert (result.changes_found[100:] > 0).sum() <= 6
    assert abs(result.buhda.fitted(full=True) - signal)[:, :100].mean() < 0.4


def test_forms_chooses_what_is_looked_for():
    panel = dated(SHAPES["ramp"][0][:, None] + noise(0, 184, 20), "series")
    assert set(form_names(panel.buhda.detect_each(forms="jump")).ravel()) <= {"none", "jump"}
    with pytest.raises(InputError, match="needs a season"):
        panel.buhda.detect_each(forms=["season"])
    with pytest.raises(InputError, match="'jump', 'ramp', 'season' or 'dip'"):
        panel.buhda.detect_each(forms=["step"])


@pytest.fixture(scope="module")
def bands():
    """Light moves all bands together, by more than the change moves them apart."""
    values = 3 * noise(0, 184, 1, 12, 20) + noise(1, 184, 3, 12, 20)
    values[90:, :, :4] += np.array([2, -2, 0])[:, None, None]
    coords = {"band": ["red", "nir", "swir"]}
    return dated(values * np.array([1, 100, 1e-3])[:, None, None], "band", "y", "x").assign_coords(
        coords
    )


@pytest.fixture(scope="module")
def together(bands):
    return bands.buhda.detect_each(bands="band")


def test_bands_find_what_none_shows_alone(bands, together):
    assert together.position.dims == together.form.dims == ("ordinal", "y", "x")
    assert together.jump.dims == together.slope_after.dims == ("ordinal", "band", "y", "x")
    fall = together.buhda.largest("down", band="nir")
    assert (abs(fall.position[:4] - 90) <= 1).mean() > 0.9
    assert (abs(bands[:, 1].buhda.detect_each().position[0, :4] - 90) <= 1).mean() < 0.3
    assert_allclose(fall.jump[:, :4].median(["y", "x"]) / [1, 100, 1e-3], [2, -2, 0], atol=0.3)
    assert (together.buhda.largest("up", band="nir").position[:4] >= 0).mean() < 0.1
    assert together.buhda.fitted().dims == bands.dims
    with pytest.raises(InputError, match="red, nir, swir"):
        together.buhda.largest("down")


def test_bands_as_variables_in_any_chunks(bands, together):
    with small_blocks("200kB"):
        lazy = bands.to_dataset("band").chunk(time=50, x=8).buhda.detect_each(bands=True)
    assert_array_equal(lazy.position, together.position)
    assert_allclose(lazy.jump, together.jump, rtol=1e-6)


def test_a_band_that_repeats_another_adds_no_evidence():
    values = noise(0, 184, 1, 2000) * np.array([1, -2])[:, None]
    assert dated(values, "band", "x").buhda.detect_each(bands="band").changes_found.sum() <= 2


def test_a_tables_columns_as_bands(bands):
    result = buhda_dask.detect_each(bands[:, :, 0, 0].to_pandas(), bands=True)
    assert result.position[0] == pytest.approx(90, abs=1)
    assert len(result.buhda.plot_series(bands[:, :, 0, 0].to_pandas())) == 3


def test_bands_by_the_command(bands, together, buhda):
    bands.to_dataset("band").to_netcdf("in.nc")
    named = "--var", "red,nir,swir"
    ran = buhda("detect", "--bands", "in.nc", *named, "--each", "-o", "r.nc", "--plot", "r.png")
    assert ran.code == 0, ran.err
    assert_array_equal(buhda_dask.open_result("r.nc").position, together.position)
    assert buhda("show", "r.nc", "-o", "r.tif", "--direction", "down", "--band", "nir").code == 0
    buhda(
        "detect", "in.nc", *named, "--bands", "--each", "-o", "s.tif", "--direction", "up"
    ).refused("--band")
    buhda("detect", "in.nc", "--bands").refused("--each")


def test_the_largest_between_two_dates():
    result = dated(noise(0, 184) - 9 * AFTER - 5 * (STEP >= 150)).buhda.detect_each()
    assert result.buhda.largest(between=("2021", "2022")).position == 150
    assert result.buhda.largest(between=("2016", "2018")).position == -1
    with pytest.raises(InputError, match="none of the dates"):
        result.buhda.largest(between=("1990", "1991"))


@pytest.mark.parametrize("haze", [0, 3])
@pytest.mark.parametrize("share", [0.2, 0.6, 1])
def test_a_change_that_many_share_is_not_a_dates_effect(share, haze):
    falls = np.arange(500) < 500 * share
    values = noise(0, 184, 500) + haze * noise(1, 184, 1) - (4 + haze) * np.outer(AFTER, falls)
    assert np.mean(abs(buhda_dask.detect_each(values).position.values[0, falls] - 90) <= 1) > 0.85


@pytest.mark.parametrize("spread", [0, 20])
@pytest.mark.parametrize(("share", "size"), [(0.5, 1.6), (1, 2.2)])
def test_a_change_that_most_series_have_is_not_slow_noise(share, size, spread):
    values, changed = noise(5, 100, 500), int(500 * share)
    at = 40 + np.arange(changed) % (spread + 1)
    values[:, :changed] += size * (np.arange(100)[:, None] >= at)
    found = buhda_dask.detect_each(values).position.values[0]
    assert np.mean(abs(found[:changed] - at) <= 5) > 0.8
    assert np.count_nonzero(found[changed:] >= 0) <= 0.05 * changed


@pytest.mark.parametrize("n_steps", [12, 40])
def test_missed_clouds_are_no_loss_at_the_end(n_steps):
    values = noise(0, n_steps, 3000) - 15 * (noise(1, n_steps, 3000) > 1.8)
    values[-1, :1000] -= 15
    assert (buhda_dask.detect_each(values).changes_found > 0).mean() < 0.003


def test_a_loss_that_shows_only_in_summer():
    summer = (1 + WAVE[:, None]) / 2
    values = noise(0, 184, 400) * (6 - 5 * summer) + 20 * summer
    values[:, :100] -= 5 * summer * AFTER[:, None]
    found = dated(values, "series").buhda.detect_each(season="year").buhda.largest("down").position
    assert (abs(found[:100] - 90) < 12).mean() > 0.85
    assert (found[100:] >= 0).mean() < 0.03


def test_gradual_forms_do_not_swallow_clear_jumps():
    random = np.random.default_rng(0)
    steps = np.zeros((1000, 600))
    for series in steps.T:
        dates = 100 * random.choice(np.arange(1, 10), random.integers(2, 5), replace=False)
        series[dates] = random.choice([-6, 6], len(dates))
    result = buhda_dask.detect_each(steps.cumsum(axis=0) + random.standard_normal(steps.shape))
    is_right = [  # to within five steps
        found[found >= 0].round(-1).tolist() == np.flatnonzero(own).tolist()
        for found, own in zip(result.position.values.T, steps.T, strict=True)
    ]
    assert np.mean(is_right) >= 0.975


def test_many_changes_are_placed_exactly():
    levels = np.cumsum(np.random.default_rng(0).choice([-8, 8], 61))
    result = buhda_dask.detect_each(levels.repeat(20) + noise(0, 1220), max_changes=100)
    assert result.position.values[:61].tolist() == [*range(20, 1220, 20), -1]
    assert_allclose(result.jump[:60], np.diff(levels), atol=2)


@pytest.mark.parametrize("signs", ["random", "alternating", "rising"])
@pytest.mark.slow
def test_very_many_changes(signs):
    jumps = np.random.default_rng(0).choice([-8, 8], 301)
    others = {"alternating": 8 * (-1) ** np.arange(301), "rising": abs(jumps)}
    levels = np.cumsum(others.get(signs, jumps))
    result = buhda_dask.detect_each(levels.repeat(20) + noise(0, 6020), max_changes=400)
    assert result.changes_found == 300
    # Noise can make one jump in 300 look like a ramp of three steps.
    assert np.count_nonzero(result.position.values[:300] != np.arange(20, 6020, 20)) <= 1
    assert_allclose(result.jump[:300], np.diff(levels), atol=2)
    assert result.status == 0


@pytest.mark.parametrize("count", [6, 20])
def test_a_series_with_more_changes_than_are_kept_says_so(count, tmp_path):
    values = noise(0, 12 * (count + 1), 100)
    values[:, :10] += 15 * (np.arange(len(values)) // 12 % 2)[:, None]
    result = buhda_dask.detect_each(values)
    assert result.status.values.tolist() == [4] * 10 + [0] * 90
    assert (result.position[:, :10] % 12 == 0).all()
    result.to_netcdf(tmp_path / "r.nc")
    assert buhda_dask.open_result(tmp_path / "r.nc").changes_found[0] == 4


def test_one_year_with_a_season_shows_a_fall():
    values = noise(0, 25, 200) - 13 * np.outer(STEP[:25] >= 12, np.arange(200) < 100)
    panel = xr.DataArray(values, {"time": TIME[:25]}, ("time", "x"))
    found = panel.buhda.detect_each(season="year").buhda.largest()
    assert (found.position[:100] == 12).mean() > 0.95
    assert found.jump[:100].median() == pytest.approx(-13, abs=1)
    assert (found.position[100:] >= 0).sum() <= 6


def test_unmasked_snow_is_no_loss_and_a_clearing_beside_it_keeps_its_size():
    rng = np.random.default_rng(0)
    is_winter = np.isin(TIME.month, [12, 1, 2])
    winters = TIME.year + (TIME.month == 12) - 2016
    has_snow = is_winter[:, None] & (rng.random((10, 400)) < 0.3)[winters]
    values = noise(0, 184, 400) - has_snow * rng.uniform(15, 25, (184, 400))
    cleared = np.flatnonzero(is_winter & (winters == 4))[-1] + 1
    values[cleared:, :100] -= 8
    found = dated(values, "x").buhda.detect_each(season="year").buhda.largest("down")
    assert (found.position[100:] >= 0).sum() <= 6
    assert (abs(found.jump[:100] + 8) < 2).mean() > 0.95


@pytest.mark.parametrize("wild", [1e4, -1e12])
@pytest.mark.parametrize("at", [0, 92, 183])
def test_one_wild_reading_changes_nothing(wild, at):
    values = noise(0, 184) + 4 * WAVE - 6 * AFTER
    values[at] = wild
    found = dated(values).buhda.detect_each(season="year")
    assert found.position.values.tolist() == [90, -1, -1, -1]
    assert found.jump[0] == pytest.approx(-6, abs=1)


def test_a_form_is_known_everywhere_once_it_is_defined(monkeypatch):
    knots = ((0, 0), (0.3, 0.1), (0.7, 0.9), (1, 1))
    sigmoid = Form("sigmoid", code=5, odds=0.05, knots=knots, shortest=5, longest=0.5)
    monkeypatch.setitem(FORMS, 5, sigmoid)
    signal = 60 * sigmoid.profile((STEP - 89) / 40)
    result = dated(signal + noise(0, 184)).buhda.detect_each()
    assert form_names(result).tolist() == ["sigmoid", "none", "none", "none"]
    assert result.position[0] == pytest.approx(90, abs=1)
    assert abs(result.buhda.fitted() - signal).mean() < 0.3


def test_a_dip_does_not_hide_a_stronger_change_that_lasts():
    values = noise(0, 184) - 5 * AFTER - 7 * ((STEP >= 30) & (STEP < 33))
    result = dated(values).buhda.detect_each()
    assert form_names(result)[:2].tolist() == ["dip", "jump"]
    assert result.buhda.largest("down").position == 90
    assert result.buhda.largest("down", between=("2016", "2018")).position == 30


def test_heavy_tails_make_no_dips():
    series = np.random.default_rng(1).standard_t(3, (30, 2000))
    assert sum(int(buhda_dask.detect_each(one).changes_found) > 0 for one in series) <= 4


def test_too_many_regressors_are_refused_at_once():
    with pytest.raises(InputError, match="at most 100"):
        buhda_dask.detect_each(noise(0, 1000, 50), confounds=noise(1, 1000, 300))


def test_results_of_format_3_open_whole():
    result = buhda_dask.open_result(ROOT / "tests/fixtures/format-3/bands.nc")
    assert form_names(result.buhda.largest()).tolist() == ["jump", "ramp", "season"]
    assert result.buhda.fitted(full=True).notnull().all()
