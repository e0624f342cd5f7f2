import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import buhda_dask

from .helpers import CHANGES, ROOT, noise, slow, small_blocks


def test_means_jumps_and_the_fitted_signal(cube):
    cube = cube.where(noise(1, *cube.shape) < 1).transpose("x", "time", "y")
    result = cube.buhda.detect()
    segment = xr.DataArray(np.searchsorted(CHANGES, np.arange(80), "right"), dims="time")
    means = cube.astype(float).groupby(segment.rename("segment")).mean().transpose("segment", ...)
    np.testing.assert_allclose(result.segment_mean, means, atol=1e-12)
    np.testing.assert_allclose(result.jump, means.diff("segment"), atol=1e-12)
    fitted = result.buhda.fitted()
    assert fitted.chunks is not None
    assert fitted.dims == cube.dims
    np.testing.assert_allclose(fitted, means[segment].transpose(*cube.dims), atol=1e-12)


def test_the_table_needs_no_read(cube):
    result = cube.chunk().buhda.detect()
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        table = result.buhda.table()
        result.buhda.fitted()
    assert table.position.tolist() == CHANGES
    assert (table.time_after == cube.time.values[CHANGES]).all()
    assert (table.time_after - table.time_before == pd.Timedelta("1D")).all()


def test_the_table_can_name_series():
    frame = pd.DataFrame(noise(0, 100, 4), columns=list("abcd"))
    frame.loc[50:, ["b", "d"]] += [3, -6]
    row = buhda_dask.detect(frame).buhda.table(series=3).iloc[0]
    assert (row.n_changed, row.series) == (2, "d; b")


@pytest.mark.parametrize("changes", [[], [30]])
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("by", [None, slow({"y": 5})])
def test_results_survive_every_store(changes, calendar, by, tmp_path):
    cube = buhda_dask.simulate(
        shape=(60, 10, 23), changes=changes, share=1, chunks=(9, (3, 5, 2), 4)
    )
    cube = cube.assign_coords(lat=(("y", "x"), dask.array.ones((10, 23), chunks=(4, (9, 3, 11)))))
    with small_blocks("9kB"):
        result = cube.convert_calendar(calendar).buhda.detect(by=by, alpha=0.001)
    assert sorted(set(result.position.values)) == changes
    result.to_zarr(tmp_path / "2.zarr", zarr_format=2)
    buhda_dask.open_result(tmp_path / "2.zarr").to_netcdf(tmp_path / "r.nc")
    buhda_dask.open_result(tmp_path / "r.nc").to_zarr(tmp_path / "3.zarr", consolidated=False)
    stored = buhda_dask.open_result(tmp_path / "3.zarr")
    assert stored.buhda.table().astype(str).equals(result.buhda.table().astype(str))
    xr.testing.assert_equal(stored.buhda.fitted(), result.buhda.fitted())


@pytest.mark.parametrize("name", ["jump", "scale", "segment_mean", "position"])
def test_a_store_with_a_missing_chunk_is_refused(cube, name, tmp_path):
    with small_blocks():
        cube.chunk(y=12).buhda.detect().to_zarr(tmp_path / "r.zarr", consolidated=False)
    next(p for p in (tmp_path / "r.zarr" / name / "c").rglob("*") if p.is_file()).unlink()
    with pytest.raises(ValueError, match="incomplete"):
        buhda_dask.open_result(tmp_path / "r.zarr")


def test_other_stores_and_newer_formats_are_refused(store, buhda, tmp_path):
    buhda("show", store).refused("not a complete result")
    shutil.copytree(ROOT / "tests/fixtures/format-1/result.zarr", "new.zarr")
    zarr.open_group("new.zarr").attrs["buhda_format"] = 99
    buhda("show", "new.zarr").refused("format 99", "upgrade")


@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_a_result_of_format_1_opens_whole(name):
    result = buhda_dask.open_result(ROOT / "tests/fixtures/format-1" / name)
    panel = buhda_dask.open_panel(ROOT / "tests/fixtures/format-1/panel.csv")
    assert result.buhda.table().time_after.astype(str).tolist() == ["2020-01-21"]
    np.testing.assert_allclose(result.jump[0], panel[20:].mean("time") - panel[:20].mean("time"))
    np.testing.assert_allclose(result.buhda.fitted().mean("time"), panel.mean("time"))
    assert len(result.buhda.tree()) == 39


@pytest.mark.parametrize("by", [None, {"region": 24}])
def test_selecting_changes_leaves_the_fitted_signal(cube, by):
    result = cube.rename(y="region").buhda.detect(by=by)
    some = result.isel(change=[2, 0])
    xr.testing.assert_equal(some.buhda.fitted(), result.buhda.fitted())
    assert some.buhda.table().position.tolist() == some.position.values.tolist()


def test_results_of_format_4_open_whole():
    folder = ROOT / "tests/fixtures/format-4"
    epochs, loss = (buhda_dask.open_result(folder / name) for name in ("epochs.nc", "loss.nc"))
    assert epochs.buhda.table()[["position", "state"]].values.tolist() == [[30, 1], [60, 0]]
    assert epochs.segment_sd.notnull().all()
    assert loss.buhda.changes()[["series", "position"]].values.tolist() == [
        [k, 60] for k in range(3)
    ]
    assert (loss.buhda.fitted()[45] > 7).all()  # the rise is not selected, but is still fitted


def test_a_state_of_format_2_goes_on():
    watch = buhda_dask.open_result(ROOT / "tests/fixtures/state-2/watch.nc")
    time = pd.date_range("2020", periods=90, name="time")[60:]
    after = watch.buhda.update(xr.DataArray(noise(0, 30, 3), {"time": time}, ("time", "series")))
    assert after.buhda.changes().position.tolist() == [30, 60] * 3
