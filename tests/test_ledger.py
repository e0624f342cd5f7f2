"""A watch's ledger and its views, and each series' own clock, in Python."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import buhda_dask
from buhda_dask import InputError

from .helpers import noise
from .test_monitor import TIME, panel_of, step

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def confirmed(watch, since="start"):
    return watch.buhda.alerts(since).query("alert == 'confirmed'").reset_index(drop=True)


def scene_of(values):
    y, x = (30.0 * np.arange(size) for size in values.shape[1:])
    return xr.DataArray(values, {"time": TIME[: len(values)], "y": -y, "x": x})


@pytest.fixture(scope="module")
def twice():
    """Three series fall at 70 and recover at 80, and the fourth has one cloud."""
    panel = panel_of(step(70, -14, 3, 6) + step(80, 12, 3, 6), 6)
    panel[75, 3] -= 15
    return panel, panel[:60].buhda.monitor(season="year")


def test_the_ledger_keeps_every_alert(twice):
    panel, first = twice
    watch = first.buhda.update(panel[60:76])
    assert watch.buhda.alerts().alert.tolist() == ["confirmed"] * 3 + ["provisional"]
    watch = watch.buhda.update(panel[76:90]).buhda.update(panel[90])
    assert watch.buhda.alerts().empty
    assert watch.buhda.alerts("start").alert.tolist() == ["confirmed"] * 6 + ["withdrawn"]
    assert confirmed(watch).time_after.tolist() == [TIME[70], TIME[80]] * 3
    assert confirmed(watch, TIME[82]).time_after.tolist() == [TIME[80]] * 3
    assert watch.buhda.alerts(str(TIME[88])).empty
    assert_frame_equal(confirmed(first.buhda.update(panel[60:91]), "last"), confirmed(watch))
    assert confirmed(watch.isel(x=[5, 2])).x.tolist() == [60, 60]
    with pytest.raises(InputError, match="since takes"):
        watch.buhda.alerts("soon")
    with pytest.raises(InputError, match="update the whole one"):
        watch.sortby("x", ascending=False).buhda.update(panel[91])


@pytest.mark.parametrize("name", ["w.nc", "w.zarr"])
@pytest.mark.slow
def test_a_large_watch_is_stored_with_its_ledger(twice, tmp_path, monkeypatch, name):
    monkeypatch.setattr("buhda_dask.watch.updating._KEPT_BYTES", 0)
    monkeypatch.setattr("buhda_dask.io.stored_results._LOADED_VALUES", 0)
    panel, first = twice
    watch = first.chunk(x=4).buhda.update(panel[60:76])
    with warnings.catch_warnings(action="ignore"):
        (watch.to_netcdf if name == "w.nc" else watch.to_zarr)(tmp_path / name)
    watch = buhda_dask.open_result(tmp_path / name).buhda.update(panel[76:90])
    whole = confirmed(first.buhda.update(panel[60:90]))
    assert_frame_equal(confirmed(watch), whole, check_dtype=False)
    assert watch.buhda.largest("up").position.values.tolist() == [80] * 3 + [-1] * 3


@settings(max_examples=8)
@given(st.lists(st.integers(0, 6), min_size=6, max_size=6), st.integers(1, 9))
def test_series_may_lag_by_any_number_of_dates(twice, lags, every):
    panel, watch = twice
    whole = watch.buhda.update(panel[60:90])
    for now in [*range(61, 96, every), 96]:
        has_come = np.arange(55, 90)[:, None] < now - np.array(lags)
        watch = watch.buhda.update(panel[55:90].where(has_come))
    assert_frame_equal(confirmed(watch), confirmed(whole))
    assert_array_equal(watch.time_seen, TIME.values[[89] * 6])


def test_a_tile_may_bring_a_date_between_those_seen():
    values = noise(0, 60, 4, 8)
    values[50:, :2] -= 15
    scene = scene_of(values)
    watch = scene[:45].buhda.monitor()
    for tile in (scene[45::2, :, :4], scene[45:, :, 4:]):
        watch = watch.buhda.update(tile)
    alerts = confirmed(watch)
    assert alerts.groupby(alerts.x >= 120).time_after.agg(list).tolist() == [
        [TIME[51]] * 8,
        [TIME[50]] * 8,
    ]
    assert_array_equal(watch.time, scene.time)


def test_late_values_are_counted_once_and_repeats_never():
    scene = scene_of(noise(0, 50, 4, 8)).where(noise(1, 50, 4, 8) < 1)
    west, east = scene[..., :4], scene[..., 4:]
    watch = scene[:40].buhda.monitor().buhda.update(west[40:42]).buhda.update(east[40])
    watch = watch.buhda.update(scene[30:41]).buhda.update(west[41].astype("f4"))
    watch = watch.buhda.update(scene[42:49])
    count = int(east[41].count())
    with pytest.warns(UserWarning, match=f"^{count} values of {TIME[41]:%F} came late"):
        watch = watch.buhda.update(xr.concat([east[41], east[49]], "time"))
    assert (watch.time_seen[:, 4:] == TIME[49]).sum() == east[49].count()
    watch.buhda.update(east[41])


def test_a_wider_scene_is_cut_and_a_new_column_is_a_new_series():
    scene = scene_of(noise(0, 41, 6, 6))
    scene[40, 1, 2] -= 30
    alerts = scene[:40, 1:4, 2:5].buhda.monitor().buhda.update(scene[40, ::-1]).buhda.alerts()
    assert alerts[["y", "x"]].values.tolist() == [[-30, 60]]
    table = pd.DataFrame(noise(0, 90, 3), TIME[:90], list("abc"))
    table.iloc[45:, 1] += 20
    table.iloc[80:, 0] += 20
    watch = buhda_dask.monitor(table[:40][["b", "c"]]).buhda.update(table[40:50][["b"]])
    watch = watch.buhda.update(table[50:])
    assert confirmed(watch)[["series", "time_after"]].values.tolist() == [
        ["b", TIME[45]],
        ["a", TIME[80]],
    ]


def test_series_that_stop_or_stick_are_reported_once():
    panel = panel_of(width=4).copy(data=noise(0, 120, 4))
    panel[70:100, 0] = np.nan
    panel[70:, 1] = panel[69, 1]
    panel[:, 2] = np.where(np.arange(120) % 30 < 25, 0, panel[:, 2])  # dry spells are its habit
    watch = panel[:60].buhda.monitor().buhda.update(panel[60:90])
    assert watch.status.values.tolist() == [2, 3, 0, 0]
    assert watch.time_seen[0] == TIME[69]
    alerts = watch.buhda.update(panel[90:]).buhda.alerts("start").query("x != 60")
    assert alerts[["alert", "time_after"]].values.tolist() == [
        ["stopped", TIME[70]],
        ["stuck", TIME[70]],
    ]
    assert watch.buhda.update(panel[90:]).status.values.tolist() == [0, 3, 0, 0]


def test_a_fill_value_is_a_gap_only_far_from_the_series():
    panel = panel_of(np.array([0, 999]), 2)
    watch = panel[:60].buhda.monitor(season="year")
    watch = watch.buhda.update(xr.full_like(panel[60:64], 999))
    assert watch.time_seen.values.tolist() == TIME[[59, 63]].values.tolist()
    assert watch.buhda.update(panel[60:64, :1]).time_seen[0] == TIME[63]


def test_confounds_get_a_level_each_and_a_new_level_is_learnt():
    orbit = np.resize(["up", "down", "down"], 120).astype(object)
    orbit[70::5] = "other"
    offsets = dict(zip(["up", "down", "other"], 8 * noise(1, 3, 100), strict=True))
    panel = panel_of(np.array([offsets[name] for name in orbit]) + step(100, -10, 10, 100), 100)
    panel = panel.assign_coords(orbit=("time", orbit))
    first = panel[:60].buhda.monitor(season="year", confounds="orbit")
    watch = first.buhda.update(panel[60]).buhda.update(panel[:60:-1])
    assert watch.alerts_confirmed.values.tolist() == [1] * 10 + [0] * 90
    bare = panel.drop_vars("orbit")
    given = first.buhda.update(bare[:59:-1], confounds=orbit[:59:-1])
    assert_frame_equal(confirmed(given), confirmed(watch))
    with pytest.raises(InputError, match="has the confounds orbit"):
        first.buhda.update(bare[60])
    each = panel.buhda.detect_each(season="year", confounds="orbit", alpha=1e-3)
    assert each.changes_found.values.tolist() == [1] * 10 + [0] * 90


def test_a_watch_has_the_views_of_a_result():
    values = noise(0, 110, 8, 8)
    values[50:, 1:4, 1:4] -= 20
    values[53:, 1:4, 4] -= 20
    values[100:, 1:3, 1:3] -= 12
    scene = scene_of(values)
    watch = scene[:45].buhda.monitor().buhda.update(scene[45:54])
    assert watch.buhda.patches().pixels.tolist() == [9]
    watch = watch.buhda.update(scene[54:])
    patches = watch.buhda.patches("down")
    assert patches[["date", "pixels"]].values.tolist() == [[TIME[50], 12], [TIME[100], 4]]
    assert watch.buhda.patches("up").empty
    largest = watch.buhda.largest().isel(y=1, x=1)
    assert (largest.time_after, largest.time_confirmed) == (TIME[50], TIME[52])
    assert watch.buhda.plot_map(patches=patches).get_title("left") == "Date of largest change"
    (ax,) = watch.buhda.plot_series(scene[10:], isel={"y": 1, "x": 1})
    assert_array_equal(ax.lines[0].get_ydata(), values[10:, 1, 1])
    assert len(ax.collections[0].get_segments()) == 2
