import gc
import gzip
import pickle

import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import buhda_dask
from buhda_dask import open_panel

from .helpers import CHANGES, noise, positions, stepped

TRANSFORM = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0, -120], [0, 0, 3, -70], [0, 0, 0, 1]])


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_with_groups(cube, version, buhda):
    cube.to_zarr("c.zarr", group="a/b", zarr_format=version, consolidated=version == 2)
    assert open_panel("c.zarr").chunks is not None
    assert buhda("detect", "c.zarr", "--json").positions == CHANGES
    cube.to_zarr("c.zarr", group="other", zarr_format=version, consolidated=version == 2)
    buhda("detect", "c.zarr").refused("several groups", "a/b")
    buhda("detect", "c.zarr", "--group", "z").refused("no group 'z'")
    assert buhda("detect", "c.zarr", "--group", "a/b", "--json").positions == CHANGES
    assert buhda("detect", "c.zarr/other/values", "--json").positions == CHANGES


def test_several_packed_netcdf_files_with_a_calendar(cube, buhda):
    cube = cube.convert_calendar("noleap").where(noise(3, 79, 48, 64) < 1)
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32768}
    for name, part in (("b", slice(30)), ("a", slice(30, None))):
        cube[part].to_netcdf(f"{name}.nc", encoding={"values": packing})
    xr.testing.assert_allclose(open_panel("*.nc"), cube, atol=1e-3)
    assert buhda("detect", "a.nc", "b.nc", "--json").positions == positions(cube)
    cube[:, :9].to_netcdf("c.nc")
    buhda("detect", "*.nc").refused("c.nc", "another grid")


def test_variables(cube, buhda):
    xr.Dataset({"red": cube, "nir": -cube, "height": cube[0].drop_vars("time")}).to_netcdf("c.nc")
    buhda("detect", "c.nc").refused("several variables", "red, nir")
    buhda("detect", "c.nc", "--var", "blue").refused("no variable 'blue'")
    buhda("detect", "c.nc", "--var", "red", "--var", "height").refused("no dimension 'time'")
    ran = buhda("detect", "c.nc", "--var", "nir", "--var", "red", "--json", "-o", "r.nc")
    assert ran.positions == CHANGES
    assert buhda_dask.open_result("r.nc")["variable"].values.tolist() == ["nir", "red"]


def write_tif(path, bands, descriptions=None, **changes):
    count, height, width = bands.shape
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "nodata": -9999} | changes
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=bands.dtype, **profile
    ) as file:
        file.write(bands)
        if descriptions is not None:
            file.descriptions = list(descriptions)


@pytest.fixture
def stack():
    values = (stepped(n=30, p=48, at=12, size=3) * 100).astype(np.int16).reshape(30, 6, 8)
    values[3:8, :2] = -9999
    return values, pd.date_range("2020-01-05", periods=30, freq="16D")


@pytest.mark.parametrize(
    "name", ["ndvi_%Y-%m-%d", "S2A_33TWN_%Y%m%dT101031_10m", "MOD13.A%Y%j.061"]
)
def test_geotiff_one_file_a_date(stack, name, buhda):
    values, dates = stack
    for image, date in zip(values, dates, strict=True):
        write_tif(f"{date.strftime(name)}.tif", image[None])
    panel = open_panel("*.tif")
    assert panel.chunks is not None
    assert (panel.indexes["time"].normalize() == dates).all()
    np.testing.assert_array_equal(panel, np.where(values == -9999, np.nan, values))
    write_tif(
        f"{dates[4].strftime(name)}.tif",
        values[:1],
        transform=rasterio.Affine(10, 0, 500_003, 0, -10, 4_000_000),
    )
    buhda("detect", "*.tif").refused(dates[4].strftime(name), "another grid")
    write_tif(f"{dates[4].strftime(name)}.tif", values[:1], crs="EPSG:32634")
    buhda("detect", "*.tif").refused(dates[4].strftime(name), "another CRS")


def test_geotiff_one_band_a_date_to_georeferenced_maps(stack, buhda):
    values, dates = stack
    write_tif("stack.tif", values, dates.strftime("X%Y.%m.%d"))
    write_tif("mask.tif", (np.arange(48) >= 8).astype(np.int16).reshape(1, 6, 8))
    assert buhda(
        "detect", "stack.tif", "--mask", "mask.tif", "-o", "r.zarr", "--json"
    ).positions == [12]
    assert buhda("show", "r.zarr", "-o", "jump.tif").code == 0
    result = buhda_dask.open_result("r.zarr")
    assert result.jump.rio.crs == "EPSG:32633"
    assert np.isnan(result.jump[0, 0]).all()
    with rioxarray.open_rasterio("jump.tif") as written:
        assert (written.rio.crs, written.rio.transform()) == ("EPSG:32633", TRANSFORM)
        assert str(dates[12].date()) in written.attrs["long_name"]
        np.testing.assert_allclose(written, result.jump, rtol=1e-6)


def write_scan(path, values, affine=AFFINE):
    image = nibabel.Nifti1Image(values, affine)
    if values.ndim == 4:
        image.header.set_zooms((2, 2, 3, 720))
    image.header.set_xyzt_units("mm", "msec")
    nibabel.save(image, path)


@pytest.fixture
def scan(monkeypatch):
    monkeypatch.setattr("buhda_dask.io.nifti._SMALL_BYTES", 0)
    monkeypatch.setattr("buhda_dask.io.nifti._CHUNK_BYTES", 5000)
    return np.moveaxis(stepped(p=120).reshape(100, 6, 5, 4), 0, -1).astype(np.float32)


def test_a_scan_outlives_its_decompressed_copy(scan, tmp_path):
    write_scan(tmp_path / "bold.nii.gz", scan)
    sent = pickle.loads(pickle.dumps(open_panel(tmp_path / "bold.nii.gz")))
    gc.collect()
    np.testing.assert_array_equal(sent, np.moveaxis(scan, -1, 0))


def test_one_volume_a_file(scan, tmp_path):
    for t in range(12):
        write_scan(tmp_path / f"volume{t}.nii", scan[..., t])
    np.testing.assert_array_equal(open_panel(tmp_path), np.moveaxis(scan[..., :12], -1, 0))


def test_a_compressed_scan_is_decompressed_once(scan, tmp_path, monkeypatch):
    write_scan(tmp_path / "bold.nii.gz", scan)
    panel = open_panel(tmp_path / "bold.nii.gz", scratch=tmp_path / "scratch")
    monkeypatch.setattr(gzip.GzipFile, "read", lambda *_: pytest.fail("decompressed again"))
    assert panel.data.npartitions > 4
    np.testing.assert_array_equal(panel, np.moveaxis(scan, -1, 0))
    assert panel.time[10] == pytest.approx(7.2)
    del panel
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_a_scan_with_mask_confounds_and_atlas(scan, suffix, buhda):
    motion = pd.DataFrame({"trans_x": np.arange(100) >= 70, "rot_z": noise(1, 100)}, dtype=float)
    motion.assign(trans_x_derivative1=motion.rot_z.diff()).to_csv(
        "c.tsv", sep="\t", na_rep="n/a", index=False
    )
    write_scan(f"bold{suffix}", scan + 9 * motion.trans_x.to_numpy(np.float32))
    atlas = np.broadcast_to(np.array([0, 3, 3, 8], np.int16), (6, 5, 4))
    write_scan("atlas.nii", atlas)
    common = ("detect", f"bold{suffix}", "--json", "--confounds", "c.tsv")
    assert buhda(*common, "--mask", "atlas.nii", "-o", f"jump{suffix}").positions == [40]
    written = nibabel.load(f"jump{suffix}")
    np.testing.assert_array_equal(written.affine, AFFINE)
    np.testing.assert_array_equal(np.isnan(written.get_fdata()[..., 0]), atlas == 0)
    assert np.nanmean(written.get_fdata()) == pytest.approx(2, abs=0.1)
    assert buhda(*common, "--confound", "rot_z").positions == [40, 70]
    assert buhda(*common, "--labels", "atlas.nii").positions == [40, 40]
    write_scan("moved.nii", atlas, AFFINE * [1, -1, 1, 1])
    buhda(*common, "--mask", "moved.nii").refused("moved.nii", "affine differs")
    buhda("detect", "atlas.nii").refused("needs 4")


@pytest.mark.parametrize("name", ["r.nc", "r.tif"])
@pytest.mark.slow
def test_results_too_large_for_the_driver_are_written_in_parts(
    cube, store, name, buhda, monkeypatch
):
    monkeypatch.setattr("buhda_dask.jobs.output.SMALL_RESULT", 0)
    monkeypatch.setattr("buhda_dask.io.netcdf._SLAB_BYTES", 5000)
    assert buhda("detect", store, "-o", name, "--plot", "r.png").code == 0
    expected = cube.buhda.detect()
    if name == "r.nc":
        xr.testing.assert_allclose(buhda_dask.open_result(name), expected)
        assert buhda_dask.open_result(name).changed.dtype == bool
    else:
        with pytest.warns(rasterio.errors.NotGeoreferencedWarning), rasterio.open(name) as file:
            np.testing.assert_allclose(file.read(), expected.jump, atol=1e-6)


@pytest.mark.parametrize(
    "name", ["a.nc", "a.tif", "a.nii", "a.nii.gz", "a.xlsx", "a.zarr", "a.doc"]
)
def test_a_file_that_is_not_what_it_says(name, buhda, tmp_path):
    (tmp_path / name).write_bytes(bytes(range(256)) * 3)
    buhda("detect", name).refused(name)
