"""`monitor`, `update` and `alerts`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError
from buhda_dask._tuning import LEVEL_DRIFT, RED_MEMORY
from buhda_dask.summary import survey
from buhda_dask.watch.filtering import VAGUE, advanced
from buhda_dask.watch.state import Dates, Rule, State

from .helpers import ROOT, noise, small_blocks

TIME = pd.date_range("2016", periods=120, freq="16D")
WAVE = 5 * np.sin(2 * np.pi * np.arange(120) * 16 / 365.2425)


def panel_of(added=0.0, width=200, seed=0):
    values = noise(seed, 120, width) + WAVE[:, None] + added
    return xr.DataArray(values, {"time": TIME, "x": np.arange(width) * 30.0})


def step(at, size, count=10, width=200):
    return size * np.outer(np.arange(120) >= at, np.arange(width) < count)


def flags(watch):
    return np.array(watch.alert.attrs["flag_meanings"].split())[watch.alert.values]


def test_an_alert_is_raised_and_then_confirmed_or_withdrawn():
    panel = panel_of(step(80, -12, 2))
    panel[81:, 1] += 12
    watch, told = panel[:80].buhda.monitor(season="year"), []
    assert set(flags(watch)) == {"quiet"}
    for date in panel[80:84]:
        watch = watch.buhda.update(date)
        told.append(watch.buhda.alerts().query("x < 60")[["x", "alert"]].values.tolist())
    assert told == [
        [[0, "provisional"], [30, "provisional"]],
        [[30, "withdrawn"]],
        [[0, "confirmed"]],
        [],
    ]
    first = watch.isel(x=0)
    assert (first.time_after, first.time_confirmed) == (TIME[80], TIME[82])
    assert (flags(first), first.jump) == ("confirmed", pytest.approx(-12, abs=2))


def test_a_series_learns_its_new_level_and_is_watched_again():
    panel = panel_of(step(30, 15, 20) + step(70, -12) + step(95, 12))
    watch = panel[:60].buhda.monitor(season="year").buhda.update(panel[60:])
    assert watch.alerts_confirmed.values.tolist() == [2] * 10 + [0] * 190
    assert (watch.time_after[:10] == TIME[95]).all()
    falls = panel[:60].buhda.monitor(season="year", direction="down").buhda.update(panel[60:])
    assert (falls.time_after[:10] == TIME[70]).all()


def test_too_little_history_is_unwatched_until_there_is_enough():
    panel = panel_of(step(110, -15))
    panel[:58, :5] = np.nan
    watch = panel[:60].buhda.monitor(season="year", mask=panel.x != 150)
    assert flags(watch)[:7].tolist() == ["unwatched"] * 6 + ["quiet"]
    assert flags(watch.buhda.update(panel[60:]))[:7].tolist() == ["confirmed"] * 5 + [
        "unwatched",
        "confirmed",
    ]


@pytest.mark.parametrize("share", [0.6, 1])
def test_haze_and_clouds_confirm_nothing_but_a_fire_in_most_series_does(share):
    panel = panel_of(step(100, -10, 200 * share) - 12 * (noise(1, 120, 200) > 2.1))
    panel[[70, 85, 86]] -= np.array([8, 5, 11])[:, None]
    watch = panel[:60].buhda.monitor(season="year").buhda.update(panel[60:100])
    assert watch.alerts_confirmed.sum() <= 1
    assert watch.buhda.update(panel[100:108]).alerts_confirmed.mean() == pytest.approx(
        share, abs=0.03
    )


def test_batches_chunks_and_stores_change_nothing(tmp_path):
    panel = panel_of(step(90, -8)).where(noise(1, 120, 200) < 1)
    one = first = panel[:80].buhda.monitor(season="year")
    for date in panel[80:100]:
        one = one.buhda.update(date)
    with small_blocks("40kB"):
        panel[:80].chunk(time=30, x=70).buhda.monitor(season="year").to_netcdf(tmp_path / "w.nc")
    shuffled = panel[np.random.default_rng(0).permutation(np.arange(75, 100))].chunk(x=33)
    many = buhda_dask.open_result(tmp_path / "w.nc").buhda.update(shuffled)
    assert many.jump.chunks
    for name in ("alert", "time_after", "time_confirmed", "jump", "strength", "state_terms"):
        assert_array_equal(many[name], one[name])
    assert len(many.buhda.alerts().query("alert == 'confirmed'")) == one.alerts_confirmed.sum() >= 9
    growing = ["time", "state_row", "state_receipt"]
    assert one.drop_dims(growing).nbytes == first.drop_dims(growing).nbytes


def test_bands_alert_together():
    values = 3 * noise(0, 120, 1, 100) + noise(1, 120, 2, 100)
    values[90:, :, :10] += np.array([5, -5])[:, None]
    scene = xr.DataArray(
        values, {"time": TIME, "band": ["red", "nir"]}, ("time", "band", "x")
    ).to_dataset("band")
    watch = scene.isel(time=slice(80)).buhda.monitor(bands=True, direction="down", band="nir")
    alerts = (
        watch.buhda.update(scene.isel(time=slice(80, 100)))
        .buhda.alerts()
        .query("alert == 'confirmed'")
    )
    assert alerts.x.tolist() == list(range(10))
    assert (alerts.jump_red - alerts.jump_nir).mean() == pytest.approx(10, abs=1)


def test_arrays_and_tables():
    values = noise(0, 60) + 20 * (np.arange(60) >= 50)
    watch = buhda_dask.monitor(values[:50])
    for value in values[50:54]:
        watch = watch.buhda.update(value)
    assert (watch.time_after, watch.time_confirmed) == (50, 52)
    table = pd.DataFrame({"a": values, "b": noise(1, 60)}, TIME[:60].tz_localize("Europe/Paris"))
    watch = buhda_dask.monitor(table[:50]).buhda.update(table[50:51]).buhda.update(table[51:])
    assert watch.buhda.alerts().iloc[0].tolist()[:3] == ["a", "confirmed", table.index[50]]


def test_other_grids_and_units_and_future_dates_are_refused():
    panel = panel_of().assign_attrs(units="K")
    watch = panel[:80].buhda.monitor(season="year")
    for new, reason in (
        (panel[80].assign_coords(time=pd.Timestamp("2191")), "in the future"),
        (panel[80].assign_attrs(units="degC"), "'degC', and not 'K'"),
        (panel[80].assign_coords(x=panel.x + 30_000), "outside the watch"),
        (panel[80].assign_coords(x=panel.x + 15), "another grid"),
        (panel[80, ::2], "another grid"),
        (panel[80].rename(x="y"), "another grid"),
        (panel[80].values, "has no 'time'"),
    ):
        with pytest.raises(InputError, match=reason):
            watch.buhda.update(new)
    part = watch.buhda.update(panel[80, 50:60] - 30)
    assert part.buhda.alerts().x.tolist() == panel.x[50:60].values.tolist()


def test_the_filter_is_generalised_least_squares():
    """Equation (27): its last level is the posterior mean."""
    values, steps = noise(0, 30).cumsum(), np.cumsum(np.arange(30) % 3 + 1.0)
    basis = np.column_stack([np.ones((30, 2)), np.sin(steps)])
    state = State.blank(1, 3, 1)
    state.redness[:], state.covariance[:, 0] = 2, (VAGUE * np.eye(3))[np.tril_indices(3)]
    dates = Dates(np.arange(30), np.arange(30), basis, np.ones(30), steps, 29, 0)
    rule = Rule(9.0, 0.01, 0, 0)
    after = advanced(state, values[:, None, None], dates, rule, np.ones((30, 1))).state
    level = VAGUE + LEVEL_DRIFT * np.minimum.outer(steps, steps)
    red = 2 * RED_MEMORY ** abs(np.subtract.outer(steps, steps))
    whole = level + red + VAGUE * np.outer(basis[:, 2], basis[:, 2]) + np.eye(30)
    assert_allclose(
        after.terms[0, 0, 0], level[-1] @ np.linalg.solve(whole, values - values[0]), rtol=1e-3
    )


def test_the_samples_indices_can_be_recovered():
    index = np.array([0, 7, 2**40])
    assert_array_equal(survey.indices_of(survey._scramble(index, 3), 3), index)


def test_a_state_of_format_1_goes_on():
    watch = buhda_dask.open_result(ROOT / "tests/fixtures/state-1/watch.nc")
    new = panel_of(step(60, -12, 1, 3), 3)[60:64]
    after = watch.buhda.update(new)
    assert after.alerts_confirmed.values.tolist() == [1, 0, 0]
    assert after.buhda.alerts("start")[["x", "time_after"]].values.tolist() == [[0, TIME[60]]]


@pytest.mark.parametrize("share", [0.1, 0.4, 1.0])
def test_a_large_change_in_much_of_the_scene_keeps_its_date(share):
    values, moved = noise(5, 46, 400), int(400 * share)
    values[40:, :moved] -= 40
    cube = xr.DataArray(values, {"time": np.arange(46)}, ("time", "pixel"))
    watch = buhda_dask.monitor(cube[:40]).buhda.update(cube[40:])
    alerts = watch.buhda.alerts().query("alert == 'confirmed'")
    assert len(alerts) == moved
    assert (alerts.time_after == 40).mean() > 0.98
