import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import buhda_dask

from .helpers import CHANGES, noise, positions, small_blocks, stepped

DATES = pd.date_range("2020", periods=100)


def labelled(time=DATES, dim="time"):
    return xr.DataArray(stepped(), {dim: time}, (dim, "series"))


@pytest.mark.parametrize(
    "data",
    [
        stepped().tolist(),
        stepped(p=1, size=5)[:, 0],
        da.from_array(stepped(p=1, size=5)[:, 0], 30),
        np.asfortranarray(stepped()),
        labelled().assign_coords(series=pd.interval_range(0, 20)),
        stepped().reshape(100, 2, 5, 2),
        da.from_array(stepped(), (7, 3)),
        np.ma.masked_equal(np.where(noise(5, 100, 20) > 1, -9999, stepped()), -9999),
        pd.DataFrame(stepped(), DATES),
        pd.DataFrame(stepped(), DATES.to_period("D")).astype("Float64"),
        pd.DataFrame(stepped()).assign(day=DATES),
        pd.Series(stepped(p=1, size=5)[:, 0], DATES.date),
        labelled(dim="date").T,
        labelled(DATES.repeat(2)[:100]),
        labelled([f"week {i}" for i in range(100)]),
        labelled().to_dataset("series").assign(note=("time", ["text"] * 100), height=3.0),
        xr.DataArray(stepped().reshape(100, 4, 5), dims=("time", "a", "b")).stack(s=("a", "b")),
    ],
    ids=lambda data: type(data).__name__,
)
@pytest.mark.filterwarnings("ignore:100 steps hold only 50 dates")
def test_every_kind_of_input_is_segmented_and_stored(data, tmp_path):
    result = buhda_dask.detect(data)
    assert result.position.values.tolist() == [40]
    result.to_zarr(tmp_path / "r.zarr", consolidated=False)
    result.to_netcdf(tmp_path / "r.nc")
    for name in ("r.zarr", "r.nc"):
        xr.testing.assert_equal(buhda_dask.open_result(tmp_path / name), result)


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_any_dimension_order_and_chunks(cube, method):
    before, expected = cube.copy(), cube.buhda.detect(method=method)
    with small_blocks():
        chunked = cube.transpose("y", "time", "x").chunk(time=7, y=(5, 30, 13), x=9)
        xr.testing.assert_allclose(chunked.buhda.detect(method=method).compute(), expected)
    xr.testing.assert_identical(cube, before)


def test_a_dataset_pools_its_variables(cube):
    result = xr.Dataset({"red": cube, "nir": cube.copy(data=noise(0, *cube.shape))}).buhda.detect()
    assert result.position.values.tolist() == CHANGES
    assert result.jump.dims == ("change", "variable", "y", "x")
    assert result.changed[0].mean(["y", "x"]).round().values.tolist() == [1, 0]


def test_packed_values_are_decoded():
    packed = (stepped() * 100).astype(np.int16)
    packed[10:30, :10] = -32768
    attrs = {"_FillValue": -32768, "scale_factor": np.float32(1e-5), "add_offset": np.float32(1e4)}
    result = xr.DataArray(packed, dims=("time", "series"), attrs=attrs).buhda.detect()
    assert result.position.values.tolist() == [40]
    assert result.jump.mean() == pytest.approx(2e-3, rel=0.05)
    assert result.scale.mean() == pytest.approx(1e-3, rel=0.05)


def test_a_file_opened_without_chunks_is_not_loaded(cube, tmp_path):
    cube.to_netcdf(tmp_path / "cube.nc")
    result = xr.open_dataarray(tmp_path / "cube.nc").buhda.detect()
    assert result.position.values.tolist() == CHANGES
    assert result.jump.chunks is not None


@pytest.mark.parametrize("zone", ["Europe/London", "dateutil/Europe/London", "+02:00"])
def test_time_zones_are_kept(zone):
    dates = DATES.tz_localize(zone)
    assert (
        buhda_dask.detect(pd.DataFrame(stepped(), dates)).buhda.table().time_after[0] == dates[40]
    )


def test_names_that_a_result_uses_are_set_aside():
    data = labelled(np.arange(100) * 10, "position").assign_coords(status=("series", range(20)))
    result = data.buhda.detect("position")
    assert (result.position.item(), result.time_after.item()) == (40, 400)
    for name in data.coords:  # the CF conventions ask for a name
        data.coords[name].attrs["long_name"] = f"input {name}"
    assert result.buhda.fitted().coords.identical(data.coords)


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_status(method):
    values, mask = stepped(), np.arange(20) != 3
    values[:, 0], values[:, 1], values[3:, 2], values[70:, 3] = 7, np.nan, np.nan, 99
    result = buhda_dask.detect(values, mask=mask, method=method)
    meanings = result.status.attrs["flag_meanings"].split()
    names = [meanings[code] for code in result.status.values[:5]]
    assert names == ["constant", "too_few_values", "too_few_values", "masked", "used"]
    assert result.position.values.tolist() == positions(values[:, 4:], method=method) == [40]
    assert not result.changed[:, :4].any()


def test_a_panel_of_constants_has_no_changes():
    with pytest.warns(UserWarning, match="no series varies"):
        assert positions(np.ones((30, 4))) == []


def test_masks_are_matched_by_their_labels(cube):
    cube = cube.assign_coords(y=np.arange(48.0), x=np.arange(64.0))
    mask = (cube.y < 10) & (cube.x >= 0)
    for given in (mask, mask.T[:, ::-1], mask.chunk(5), cube.y < 10, mask.values.astype(int)):
        assert ((cube.buhda.detect(mask=given).status == 0) == mask).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (xr.DataArray(stepped(), dims=("a", "b")), {}, "name one with dim.*a, b"),
        (labelled(), {"dim": "t"}, "no dimension 't'.*time, series"),
        (stepped()[:3], {}, "3 steps, and at least 4"),
        (np.empty((10, 0)), {}, "no series"),
        (xr.Dataset({"a": ("time", list("abcde"))}), {}, "no series"),
        (np.full((10, 2), "a"), {}, "text, not numbers"),
        (pd.DataFrame({"a": range(9), "b": "x"}), {}, "column 'b' holds text"),
        (stepped() * 1j, {}, "complex"),
        ("cube.zarr", {}, "open_panel"),
        (None, {}, "cannot segment a NoneType"),
        (labelled(DATES[::-1]), {}, "not sorted.*sortby"),
        (labelled(DATES.strftime("%Y-%m-%d")[::-1]), {}, "not sorted"),
        (labelled(DATES.where(DATES[5] != DATES)), {}, "missing at step 5"),
        (xr.Dataset({"a": labelled(), "b": labelled()[:, 0]}), {}, "share their dimensions"),
        (stepped(), {"rho": 1}, "rho must lie strictly between 0 and 1"),
        (stepped(), {"alpha": np.nan}, "alpha must"),
        (stepped(), {"method": "fast"}, "'robust' or 'paper'"),
        (stepped(), {"postprocess": 2}, 'only to method="paper"'),
        (stepped(), {"thresholds": 3}, "two numbers"),
        (stepped(), {"min_size": 51}, "at most 50"),
        (stepped(), {"max_changes": 1.5}, "whole number"),
        (stepped(), {"scale": 0}, "positive"),
        (stepped(), {"scale": 1, "pca": True}, "does not apply with pca"),
        (stepped(), {"pca": 21}, "than the 20"),
        (stepped(), {"mask": np.ones(3, bool)}, "has the shape"),
        (stepped(), {"mask": np.zeros(20, bool)}, "False everywhere"),
        (stepped(), {"mask": np.arange(20)}, "boolean"),
        (stepped(), {"season": "year"}, "needs dates"),
        (labelled(), {"season": "year"}, "covers 0.27 of one season"),
        (labelled(), {"season": "monthly"}, "season must be"),
        (labelled(), {"season": "1D"}, "same point of the season"),
        (stepped(), {"confounds": np.ones((9, 2))}, "one row for each of 100"),
        (stepped(), {"confounds": noise(0, 100, 60)}, "too many"),
        (stepped(), {"by": {"time": 5}}, "cut series dimensions"),
        (stepped(), {"by": "parcel"}, "names no coordinate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_gets_one_line(data, options, message):
    with pytest.raises(buhda_dask.InputError, match=message) as caught:
        buhda_dask.detect(data, **options)
    assert "\n" not in str(caught.value)


def test_reordered_masks_are_matched_too(cube):
    stacked = cube.stack(pixel=("y", "x"))
    mask = stacked.y < 10
    np.testing.assert_array_equal(stacked.buhda.detect(mask=mask[::-1]).status == 0, mask)
    mask = pd.Series(np.arange(20) < 5)
    result = buhda_dask.detect(pd.DataFrame(stepped()), mask=mask[::-1])
    np.testing.assert_array_equal(result.status == 0, mask)


def test_simulated_values_do_not_depend_on_the_chunks():
    options = {"shape": (50, 30, 40), "changes": [20], "size": 3, "share": 0.25}
    whole = buhda_dask.simulate(**options)
    xr.testing.assert_identical(buhda_dask.simulate(**options, chunks=(7, 11, 13)).compute(), whole)
    assert whole[:20].std() == pytest.approx(1, abs=0.02)
    assert (whole[20:].mean("time") > 1.5).mean() == 0.25
    assert not whole.equals(buhda_dask.simulate(**options, seed=1))
