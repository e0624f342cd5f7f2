"""No output is lost, misdated or misplaced."""

import resource
import signal
from pathlib import Path

import netCDF4
import nibabel
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel, open_result
from buhda_dask.io.writers import write_file
from buhda_dask.results.choice import Choice

from .helpers import ROOT, noise, slow

DAYS = pd.date_range("2021-03-01", periods=60)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scene(time=DAYS, size=12):
    """Every pixel falls at 20 and at 40."""
    values = noise(0, 60, size, size) - 20 * (np.arange(60) // 20)[:, None, None]
    coords = {"time": time, "y": 4e6 - 30.0 * np.arange(size), "x": 5e5 + 30.0 * np.arange(size)}
    return xr.DataArray(values, coords, ("time", "y", "x"), "v")


@pytest.mark.parametrize("share", [slow(0.1), slow(0.6), 0.999])
@pytest.mark.parametrize("name", ["r.tif", "r.nc", "r.nii", "r.nii.gz", "r.json"])
def test_a_full_disk_leaves_the_earlier_output(name, share, buhda, monkeypatch):
    values = scene(size=40).values.T[:, :, None].astype("f4")
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), "in.nii")
    command = ("detect", "in.nii", "--each", "-q", "--overwrite", "-o", name)
    assert buhda(*command).code == 0
    earlier, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)

    def short_of_room(*arguments):
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * len(earlier)), limits[1]))
        try:
            write_file(*arguments)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)

    monkeypatch.setattr("buhda_dask.jobs.output.write_file", short_of_room)
    ran = buhda(*command)
    assert (ran.code, "cannot write" in ran.err) == (1, True), ran.err
    assert Path(name).read_bytes() == earlier


def test_an_earlier_maps_sidecars_go_with_it(buhda):
    scene().to_netcdf("in.nc")
    for name in ("r.tif", "r.tif.ovr", "r.tif.aux.xml"):
        Path(name).write_text("stale")
    assert buhda("detect", "in.nc", "-o", "r.tif", "--overwrite").code == 0
    assert [path.name for path in Path().glob("r.*")] == ["r.tif"]


@pytest.mark.parametrize("flags", [["--each"], slow(["--trend", "1"]), slow(["--tile", "6"])])
@pytest.mark.parametrize("by_hand", [False, True])
def test_no_lost_chunk_goes_unnoticed(flags, by_hand, buhda):
    scene().to_netcdf("in.nc")
    assert buhda("detect", "in.nc", *flags, "-o", "r.zarr").code == 0
    whole, store = open_result("r.zarr").compute(), Path("own.zarr" if by_hand else "r.zarr")
    if by_hand:
        whole.to_zarr(store, consolidated=False)
    unnoticed = set()
    for chunk in [path for path in store.rglob("*") if path.is_file() and path.suffix != ".json"]:
        aside = chunk.rename("aside")
        try:
            open_result(store)
            unnoticed.add(chunk.relative_to(store).parts[0])
        except InputError:
            pass
        aside.rename(chunk)
    assert unnoticed <= ({"changed"} if by_hand else set())
    xr.testing.assert_equal(open_result(store), whole)


CUTS = [slice(25, None), slice(30), slice(None, None, 2), slice(None, None, -1), 7]


@pytest.mark.parametrize("cut", CUTS, ids=str)
@pytest.mark.parametrize("options", [{}, {"by": {"y": 6}}, {"segments": "linear"}, None])
def test_a_result_cut_in_time(cut, options):
    whole = scene().buhda.detect_each() if options is None else scene().buhda.detect(**options)
    part = whole.isel(time=cut)
    pd.testing.assert_frame_equal(part.buhda.table(), whole.buhda.table())
    assert_array_equal(part.buhda.largest().time_after, whole.buhda.largest().time_after)
    for call in (
        part.buhda.fitted,
        part.buhda.plot_map,
        lambda: write_file(part, "geotiff", "r.tif", Choice("any")),
    ):
        with pytest.raises(InputError, match="cut or reordered along 'time'"):
            call()


def test_other_cuts_that_would_move_an_index():
    each, tiles = scene().buhda.detect_each(), scene().buhda.detect(by={"y": 6})
    for call in (
        each.isel(ordinal=[1]).buhda.fitted,
        tiles.isel(ordinal=[1]).buhda.largest,
        tiles.isel(region=[1, 0]).buhda.largest,
        tiles.isel(segment=[0, 1]).buhda.fitted,
    ):
        with pytest.raises(InputError, match="cut or reordered"):
            call()
    late = tiles.isel(change=tiles.position.values == 40).buhda.largest()
    assert (late.time_after == DAYS.values[40]).all()
    xr.testing.assert_equal(each.isel(y=[3]).buhda.fitted(), each.buhda.fitted().isel(y=[3]))


def test_a_released_result_that_is_cut():
    path = ROOT / "tests/fixtures/format-1/result.nc"
    for result in (open_result(path), xr.load_dataset(path)):
        with pytest.raises(InputError, match="cut or reordered"):
            result.isel(time=slice(5, None)).buhda.fitted()


def test_new_labels_are_no_cut():
    result = scene().buhda.detect()
    assert_array_equal(
        result.assign_coords(time=np.arange(60)).buhda.fitted(), result.buhda.fitted()
    )


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
@pytest.mark.parametrize("large", [slow(False), True])
@pytest.mark.parametrize(
    "time",
    [
        np.arange("1600", "1660", dtype="M8[Y]").astype("M8[s]"),
        np.arange("2250", "2310", dtype="M8[Y]").astype("M8[s]"),
        DAYS.values,
        np.array([f"s{k:02}" for k in range(60)], object),
    ],
    ids=["early", "late", "days", "text"],
)
def test_each_series_dates_survive_storing(time, large, name, buhda, monkeypatch):
    if large:
        monkeypatch.setattr("buhda_dask.jobs.output.SMALL_RESULT", 0)
        monkeypatch.setattr("buhda_dask.io.netcdf._SLAB_BYTES", 50)
    table = pd.DataFrame(scene().values[:, 0, :3], pd.Index(time, name="time"))
    table.assign(quiet=noise(1, 60)).to_csv("in.csv")
    assert buhda("detect", "in.csv", "--each", "-o", name).code == 0
    stored = open_result(name)
    assert_array_equal(stored.time_after[:2, 0], time[[20, 40]])
    assert stored.buhda.largest().time_after.values[0] in time[[20, 40]]
    if name == "r.nc" and time.dtype.kind == "M":
        with netCDF4.Dataset(name) as file:
            variable = file["time_after"]
            dates = netCDF4.num2date(variable[0], variable.units, variable.calendar)
        assert dates.mask.tolist() == [False, False, False, True]
        assert dates[0].year == pd.Timestamp(time[20]).year


@pytest.mark.parametrize(
    "time",
    [
        DAYS,
        DAYS + pd.Timedelta("23:50:00"),
        DAYS.tz_localize("Asia/Tokyo"),
        pd.date_range("2021-03-01 23:30", periods=60, freq="min"),
    ],
    ids=["midnight", "late", "zone", "minutes"],
)
def test_a_date_map_gives_each_change_its_own_day_and_step(time):
    data = scene(time, 20).copy(data=noise(0, 60, 20, 20))[:, :, :2]
    for row in range(20):
        data[20 + row :, row] += 50
    write_file(data.buhda.detect_each(), "geotiff", "dates.tif")
    with rasterio.open("dates.tif") as file:
        years = file.read(1)[:, 0].astype(float)
    found = pd.Timestamp("2021") + pd.to_timedelta((years - 2021) * 365, "D")
    wanted = time[20:40].tz_localize(None)
    assert found.normalize().equals(wanted.normalize())
    assert abs(found - wanted).max() < (time[1] - time[0]) / 4


def test_each_series_has_no_more_rows_than_changes_can_fit():
    assert buhda_dask.detect_each(noise(0, 50, 10), max_changes=10**9).sizes["ordinal"] == 25


def corner_pixels(path):
    """In the CRS's units, with the value of each."""
    with rasterio.open(path) as file:
        values, cells = file.read(1), [(0, 0), (file.height - 1, 0), (0, file.width - 1)]
        return file.crs, [(*file.xy(*cell), values[cell]) for cell in cells]


VIEWS = {
    "cropped": lambda a: a[:, 2:, 3:],
    "coarsened": lambda a: a.coarsen(y=2, x=3).mean(),
    "south up": lambda a: a[:, ::-1],
}


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("route", ["r.tif", "r.nc", "to_netcdf", "result cut"])
def test_gdal_puts_a_map_where_its_coordinates_say(view, route):
    crs = 4326 if view == "cropped" else 32633
    size, grid = 0.25, {"crs": crs, "count": 60, "dtype": "float64", "width": 12, "height": 12}
    with rasterio.open(
        "in.tif", "w", transform=rasterio.Affine(size, 0, 10, 0, -size, 50), **grid
    ) as file:
        file.write(scene().values)
    result = VIEWS[view](open_panel("in.tif").load()).buhda.detect()
    if route == "result cut":
        result = result.isel(x=slice(1, None))
    if route.startswith("r."):
        write_file(result, "geotiff" if route == "r.tif" else "netcdf", route)
    else:
        result.to_netcdf("r.nc")
    found, corners = corner_pixels("r.tif" if route == "r.tif" else "NETCDF:r.nc:jump")
    assert found == rasterio.CRS.from_epsg(crs)
    for x, y, value in corners:
        there = result.jump[0].sel(x=x, y=y, method="nearest", tolerance=1e-6)
        assert value == pytest.approx(float(there))


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_longitude_before_latitude(name, buhda):
    data = scene().assign_coords(y=np.arange(12.0), x=np.arange(12.0) + 50)[:, :5]
    data = data.rename(y="lat", x="lon").transpose("time", "lon", "lat")
    data.to_netcdf("in.nc")
    assert buhda("detect", "in.nc", "-o", name).code == 0
    expected = data.buhda.detect().jump
    xr.testing.assert_allclose(open_result(name).jump, expected)
    for x, y, value in corner_pixels("NETCDF:r.nc:jump")[1] if name == "r.nc" else ():
        assert value == pytest.approx(float(expected[0].sel(lon=x, lat=y)))


@pytest.mark.parametrize(("units", "metres"), [("m", 1), ("km", 1000)])
@pytest.mark.parametrize("mapping", ["crs", "crs: across down"])
def test_axes_as_cf_names_them(units, metres, mapping, buhda):
    data = scene().assign_attrs(grid_mapping=mapping).to_dataset()
    data["crs"] = xr.DataArray(0, attrs=pyproj.CRS(3413).to_cf())
    for axis in "xy":
        marks = {"units": units, "standard_name": f"projection_{axis}_coordinate"}
        data[axis] = axis, data[axis].values / metres, marks
    data.rename(x="across", y="down").to_netcdf("in.nc")
    assert buhda("detect", "in.nc", "-o", "r.tif").code == 0
    crs, corners = corner_pixels("r.tif")
    assert crs == "EPSG:3413"
    assert_allclose(np.array(corners)[:, :2], [[5e5, 4e6], [5e5, 4e6 - 330], [5e5 + 330, 4e6]])


def test_a_rotated_raster_that_is_cropped():
    transform = rasterio.Affine(24, 18, 5e5, 18, -24, 4e6)
    grid = {"crs": 32633, "count": 60, "dtype": "float64", "width": 12, "height": 12}
    with rasterio.open("in.tif", "w", transform=transform, **grid) as file:
        file.write(scene().values)
    write_file(open_panel("in.tif")[:, 2:, 3:].buhda.detect(), "geotiff", "r.tif")
    with rasterio.open("r.tif") as file:
        assert_allclose(file.xy(1, 1), rasterio.transform.xy(transform, 3, 4), rtol=1e-12)


def test_uneven_pixels_are_refused_before_any_work(buhda):
    scene().isel(x=[0, 1, 2, 7]).to_netcdf("in.nc")
    ran = buhda("detect", "in.nc", "-o", "r.tif")
    ran.refused("evenly spaced", "'x'", "NetCDF")
    assert "pass 1" not in ran.err


@pytest.mark.parametrize(
    ("name", "value", "marks", "is_pointed_to"),
    [
        ("crs", 0, pyproj.CRS(32633).to_cf(), False),
        ("crs", 0, {"epsg_code": "EPSG:32633"}, True),
        ("crs", 0, {"proj4": "+proj=utm +zone=33 +datum=WGS84"}, True),
        ("proj:code", "EPSG:32633", {}, False),
    ],
)
def test_a_crs_in_other_places(name, value, marks, is_pointed_to):
    data = scene().assign_coords({name: ((), value, marks)})
    result = data.assign_attrs({"grid_mapping": name} if is_pointed_to else {}).buhda.detect()
    write_file(result, "geotiff", "r.tif")
    write_file(result, "netcdf", "r.nc")
    for path in ("r.tif", "NETCDF:r.nc:jump"):
        crs, corners = corner_pixels(path)
        assert crs.to_epsg() == 32633
        assert corners[0][:2] == (5e5, 4e6)


def test_a_small_easting_is_no_longitude():
    data = scene().assign_coords(x=200.0 + np.arange(12), y=300.0 - np.arange(12))
    write_file(data.assign_attrs(crs="EPSG:3031").buhda.detect(), "netcdf", "r.nc")
    assert corner_pixels("NETCDF:r.nc:jump")[1][0][:2] == (200, 300)
