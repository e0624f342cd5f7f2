"""Satellite products, scans and tables as they are delivered."""

import contextlib
import shutil

import nibabel
import numpy as np
import pandas as pd
import polars
import psutil
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel
from buhda_dask.io.names import dates_in

from .helpers import noise, positions, stepped

DAYS = pd.date_range("2020-01-01", periods=12, freq="16D")
MONTHS = pd.date_range("2020-01-01", periods=12, freq="MS")
COUNTS = np.arange(1, 12 * 4 * 6 + 1, dtype="u2").reshape(12, 4, 6)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def raster(name, values, left=0, size=10, bands=None, valid=None, driver="GTiff", **more):
    values = values.reshape(-1, *values.shape[-2:])
    profile = {"count": len(values), "height": values.shape[1], "width": values.shape[2]}
    profile |= {"crs": 32633, "transform": rasterio.Affine(size, 0, left, 0, -size, 900), **more}
    with rasterio.open(name, "w", driver, dtype=values.dtype, **profile) as file:
        file.write(values)
        if bands:
            file.descriptions = bands
        if valid is not None:
            file.write_mask(valid)


def labelled(values=COUNTS, **attrs):
    coords = {"time": DAYS, "y": -np.arange(4.0), "x": np.arange(6.0)}
    return xr.DataArray(values, coords, ("time", "y", "x"), "v", attrs)


def with_gaps(gaps, factor=1.0):
    return np.where(gaps, np.nan, COUNTS * factor)


@pytest.mark.parametrize(
    ("attrs", "gaps"),
    [
        ({"valid_range": np.array([5, 200], "u2")}, (COUNTS < 5) | (COUNTS > 200)),
        ({"valid_max": np.uint16(99)}, COUNTS > 99),
        ({"valid_min": 1.0}, COUNTS < 10),
        ({"nodata": 7}, COUNTS == 7),
        ({"missing_value": np.uint16(8)}, COUNTS == 8),
    ],
)
def test_marks_of_missing_values(attrs, gaps):
    labelled(scale_factor=0.1, **attrs).to_netcdf("v.nc")
    assert_allclose(open_panel("v.nc"), with_gaps(gaps, 0.1), rtol=1e-6)
    assert_allclose(open_panel("v.nc", nodata=50), with_gaps(gaps | (COUNTS == 50), 0.1), rtol=1e-6)


def test_a_valid_range_applies_to_what_xarray_opened_but_not_after_arithmetic():
    labelled(scale_factor=0.1, valid_max=np.uint16(250)).to_netcdf("v.nc")
    opened = xr.load_dataarray("v.nc")
    mean = opened.buhda.detect(n_changes=0).segment_mean[0]
    assert_allclose(mean, np.nanmean(with_gaps(COUNTS > 250, 0.1), axis=0))
    shifted = (opened + 1000).assign_attrs(opened.attrs).buhda.detect(n_changes=0)
    assert shifted.attrs["series_used"] == 24


def test_netcdfs_default_fill_and_gdals_mask():
    labelled(np.where(COUNTS == 3, 65535, COUNTS).astype("u2")).to_netcdf("v.nc")
    assert_array_equal(open_panel("v.nc"), with_gaps(COUNTS == 3))
    for day, image in zip(DAYS, COUNTS, strict=True):
        raster(f"{day:%Y%m%d}.tif", image, valid=image % 5 > 0, nodata=7)
    assert_array_equal(open_panel("*.tif"), with_gaps((COUNTS % 5 == 0) | (COUNTS == 7)))


@pytest.mark.parametrize("mark", [-9999, 255])
def test_an_undeclared_sentinel_is_a_gap(mark):
    values, gappy = stepped(), stepped()
    values[::9, ::3], gappy[::9, ::3] = mark, np.nan
    assert_array_equal(buhda_dask.detect(values).jump, buhda_dask.detect(gappy).jump)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_however_it_is_named(version):
    data = labelled(with_gaps(COUNTS == 3))
    tree = xr.DataTree.from_dict({"/": xr.Dataset(coords=data.coords), "/a": data.to_dataset()})
    tree.to_zarr("t.zarr", zarr_format=version, consolidated=False)
    data.to_zarr(
        "v.zarr", zarr_format=version, consolidated=False, encoding={"v": {"_FillValue": -9.0}}
    )
    shutil.make_archive("v", "zip", "v.zarr")
    for path in ("v.zarr/v", "v.zip", zarr.storage.LocalStore("v.zarr"), "t.zarr"):
        xr.testing.assert_equal(open_panel(path), data)


@pytest.mark.filterwarnings("ignore:.*--index")
@pytest.mark.parametrize("form", ["files", "glob", "bands", "dated bands", "variables"])
def test_from_raw_product_to_index(form):
    layers = {"B08": 3 * COUNTS, "B04": COUNTS + 9, "SCL": COUNTS % 7}
    for k, day in enumerate(DAYS):
        raster(
            f"all_{day:%Y%m%d}.tiff", np.stack([x[k] for x in layers.values()]), bands=list(layers)
        )
        for name, values in layers.items():
            raster(f"T32TQM_{day:%Y%m%d}T101031_{name}.tif", values[k])
    names = [f"{day:%Y_%m_%d}_{name}" for day in DAYS for name in layers]
    raster("stack.img", np.stack(list(layers.values()), 1), bands=names, driver="HFA")
    xr.Dataset({name: labelled(values) for name, values in layers.items()}).to_netcdf("all.nc")
    path = {"bands": "all_*", "dated bands": "stack.img", "variables": "all.nc"}.get(form, "T32*")
    qa = "*_SCL.tif" if form == "glob" else "SCL"
    with pytest.raises(InputError, match="--var"):
        open_panel(path)
    index = open_panel(path, normalized_difference=("B08", "B04"), qa=qa, qa_keep=[4, 5])
    expected = (2.0 * COUNTS - 9) / (4.0 * COUNTS + 9)
    assert_allclose(index, np.where(np.isin(COUNTS % 7, [4, 5]), expected, np.nan), rtol=1e-6)
    assert_array_equal(index.time.dt.floor("D"), DAYS)
    bits = open_panel(path, var="B04", qa=qa, qa_drop_bits=[0, 2])
    assert_array_equal(bits.notnull(), np.isin(COUNTS % 7, [0, 2]))


def test_a_coarser_quality_layer_and_one_that_lacks_a_date(buhda):
    for k, day in enumerate(DAYS):
        raster(f"{day:%Y%j}_NDVI.tif", COUNTS[k])
        raster(f"{day:%Y%j}_QA.tif", np.array([[0, 1, 0], [0, 0, 0]], "u1"), size=20, nodata=0)
    gaps = open_panel(".", qa="QA", qa_keep=0).isnull().values[0]
    assert np.argwhere(gaps).tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    shutil.move("2020017_QA.tif", "elsewhere")
    buhda("detect", ".").refused("NDVI", "QA")
    buhda("detect", ".", "--qa", "QA", "--qa-keep", "0").refused("nothing for 2020-01-17")


def test_quality_layers_are_not_series_and_a_mask_does_not_vary_in_time():
    data = xr.Dataset({"ndvi": labelled(), "QA_PIXEL": labelled()})
    with pytest.warns(UserWarning, match="QA_PIXEL"):
        assert data.buhda.detect().attrs["series_used"] == 24
    with pytest.raises(InputError, match="where"):
        data.ndvi.buhda.detect(mask=data.QA_PIXEL > 4)


@pytest.mark.parametrize(
    ("form", "dates"),
    [
        ("LC08_L2SP_196012_%Y%m%d_20210823_02_T1_SR_B5", DAYS),
        ("LE07_L2SP_201002_%Y%m%d_%Y1231_02_T1", DAYS),
        ("LT5201024%Y%jKIS00_B4", DAYS),
        ("HLS.L30.T19TCH.%Y%jT152600.v2.0", DAYS),
        ("MYD13A1.A%Y%j.h20v08.061.2021%j010203", DAYS),
        ("v2019_product_%Y-%m-%d", DAYS),
        ("CHELSA_pr_%m_%Y_V.2.1", MONTHS),
        ("rain_%Y%m_c2022%m11", MONTHS),
    ],
)
def test_dates_in_names(form, dates):
    assert pd.DatetimeIndex(dates_in(list(dates.strftime(form)))).normalize().equals(dates)


def test_a_day_first_name_needs_date_format():
    for day, image in zip(DAYS, COUNTS, strict=True):
        raster(f"ndvi_{day:%d-%m-%Y}.tif", image)
    with pytest.raises(InputError, match="date-format"):
        open_panel("*.tif")
    panel = open_panel("*.tif", date_format="%d-%m-%Y")
    assert_array_equal(panel, COUNTS)
    assert_array_equal(panel.time, DAYS)


def test_dates_of_netcdf_files():
    months = ("time", np.arange(12.0) + 6, {"units": "months since 2019-07-01"})
    labelled().assign_coords(time=months).to_netcdf("all.nc")
    assert_array_equal(open_panel("all.nc").time, MONTHS)
    for k, day in enumerate(DAYS):
        labelled()[k].drop_vars("time").to_netcdf(f"L3.{day:%Y%m%d}.nc")
    assert_array_equal(open_panel("L3*"), labelled().astype("f4"))
    assert_array_equal(open_panel("L3*").time, DAYS)


@pytest.mark.parametrize("seconds", [0, 14])
@pytest.mark.parametrize("chunks", [None, {"time": 5}])
def test_repeated_scenes_are_one_date(seconds, chunks):
    time = pd.date_range("2020", periods=100, freq="5D").repeat(3)
    time += pd.to_timedelta(np.tile([0, 1, 2], 100) * seconds, "s")
    values = stepped(p=200).repeat(3, axis=0) + 0.1 * noise(1, 300, 200)
    panel = xr.DataArray(values, {"time": time}, ("time", "series"))
    with pytest.warns(UserWarning, match="only 100 dates"):
        result = (panel.chunk(chunks) if chunks else panel).buhda.detect()
    assert (result.position.values.tolist(), result.position_low.item()) == ([120], 120)
    assert_allclose(result.segment_mean[0], values[:120].mean(axis=0))


def test_scenes_of_other_extents_are_aligned_and_left_closed():
    for k, day in enumerate(DAYS):
        raster(f"{day:%Y%m%d}.tif", COUNTS[k, :, k % 3 :], left=10 * (k % 3))
        labelled()[[k], :, k % 3 :].to_netcdf(f"{k}.nc")
    expected = with_gaps(np.arange(6) < (np.arange(12) % 3)[:, None, None])
    assert_array_equal(open_panel("*.nc"), expected)
    assert_array_equal(panel := open_panel("*.tif"), expected)
    assert panel.x[0] == 5
    assert not [file for file in psutil.Process().open_files() if file.path.endswith(".tif")]


@pytest.mark.parametrize(
    ("units", "agree"), [(("K", "kelvin"), True), (("m/s", "m s-1"), True), (("K", "degC"), False)]
)
def test_units_and_overlap_in_time(units, agree):
    for k in range(2):
        labelled(units=units[k])[k::2].to_netcdf(f"{k}.nc")
    with contextlib.nullcontext() if agree else pytest.raises(InputError, match="units"):
        assert_array_equal(open_panel("*.nc"), COUNTS)


def test_a_cube_from_stackstac_is_saved_and_placed(client):
    cube = labelled(stepped(n=12, p=24, at=6, size=9).reshape(12, 4, 6)).rename(y="Y", x="X")
    cube = cube.assign_coords(epsg=32633, snow=("time", np.array([None, "a"] * 6, object)))
    cube.attrs = {"transform": rasterio.Affine(1, 0, 0, 0, -1, 0), "spec": object()}
    buhda_dask.submit(cube, output="r.tif").result().to_netcdf("r.nc")
    with rasterio.open("r.tif") as file:
        assert (file.crs.to_epsg(), file.transform) == (32633, cube.attrs["transform"])


def test_images_and_their_masks():
    affine = np.array([[-2, 0, 0, 9], [0, 2, 0, 0], [0, 0, 3, 1], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image(stepped(p=120).T.reshape(6, 5, 4, 100), affine)
    inside = noise(0, 6, 5, 4) > 0
    mask = nibabel.Nifti1Image(inside.astype("u1"), affine).as_reoriented(
        [[1, -1], [2, 1], [0, -1]]
    )
    result = buhda_dask.detect(image, mask=mask)
    assert result.position.values.tolist() == [40]
    assert_array_equal(result.status == 0, inside)
    assert [t.get_text() for t in result.buhda.plot_map(0, isel={"z": 1}).texts] == ["R", "L"]
    with pytest.raises(InputError, match="another grid"):
        buhda_dask.detect(image, mask=nibabel.Nifti1Image(inside.astype("u1"), np.eye(4)))


def test_runs_with_confounds_of_their_own(buhda):
    for run in range(2):
        motion = pd.DataFrame(
            {"trans_x": np.arange(100) >= 70 - 50 * run, "other": np.arange(100) >= 40}
        )
        motion.astype(int).to_csv(f"run-{run}.tsv", sep="\t", index=False)
        values = stepped(run, p=120) + 50 * run + 9 * motion[["trans_x"]].to_numpy()
        image = nibabel.Nifti1Image(values.T.reshape(6, 5, 4, 100), np.eye(4))
        image.set_qform(np.diag([2, 2, 2, 1.0]), 1)
        image.set_sform(np.eye(4), 4)
        nibabel.save(image, f"run-{run}.nii")
    assert "--runs" in buhda("detect", "run-*.nii").err
    given = ("--runs", "--confounds", "run-*.tsv", "--confound", "trans_*", "-o", "map.nii")
    ran = buhda("detect", "run-*.nii", *given, "--json")
    assert ran.positions == [40, 140]
    assert "200 steps from 0.0 to 199.0; series: x (6) × y (5) × z (4); 0.0% missing" in ran.err
    assert_array_equal(nibabel.load("map.nii").get_qform(), image.get_qform())


def test_a_column_for_one_volume_makes_it_a_gap():
    values = stepped()
    gaps = values.copy()
    values[[0, 20]], gaps[[0, 20]] = 99, np.nan
    assert buhda_dask.detect(values, confounds=np.eye(100)[:, [0, 20]]).equals(
        buhda_dask.detect(gaps)
    )


def test_cifti_in_and_out(buhda):
    places = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(20, bool), "cortex_right")
    nibabel.Cifti2Image(stepped(), (nibabel.cifti2.SeriesAxis(0, 2, 100), places)).to_filename(
        "a.dtseries.nii"
    )
    assert buhda("detect", "a.dtseries.nii", "--json", "-o", "a.dscalar.nii").positions == [40]
    written = nibabel.load("a.dscalar.nii")
    assert written.header.get_axis(1) == places
    assert_allclose(written.get_fdata()[0], buhda_dask.detect(stepped()).jump[0], rtol=1e-6)


WIDE = pd.DataFrame(
    noise(0, 30, 3).round(3), pd.Index(range(1990, 2020), name="year"), ["Côte", "Peru", "Åland"]
)
LONG = WIDE.reset_index().melt("year", var_name="country")[["country", "year", "value"]]
ACROSS = WIDE.T.rename_axis("Country Name").reset_index()
ACROSS.insert(1, "Indicator Name", "GDP")


@pytest.mark.parametrize(
    "table", [WIDE.reset_index(), LONG, LONG.sample(frac=1, random_state=0), ACROSS]
)
@pytest.mark.parametrize(
    ("title", "encoding", "options"),
    [
        ("", "utf-8", {}),
        (
            '"Data Source","WDI",\n\n"Last Updated Date","2024-06-28",\n\n',
            "utf-8-sig",
            {"quoting": 1},
        ),
        ("Tabelle 1\n", "cp1252", {"sep": ";", "decimal": ","}),
        ("", "utf-16", {"sep": "\t"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*was read as cp1252")
def test_tables_of_every_shape(table, title, encoding, options, tmp_path):
    (tmp_path / "t.csv").write_text(title + table.to_csv(index=False, **options), encoding)
    panel = open_panel("t.csv")
    assert_array_equal(panel.time, WIDE.index)
    assert_array_equal(panel.sel(series=list(WIDE)), WIDE)


@pytest.mark.parametrize("table", [WIDE.reset_index(), LONG])
def test_frames_and_parquet(table):
    table.to_parquet("t.parquet")
    assert_array_equal(open_panel("t.parquet"), WIDE)
    for frame in (table, polars.from_pandas(table)):
        assert_allclose(buhda_dask.detect(frame).segment_mean[0], WIDE.mean())


def test_a_time_split_over_columns():
    values = np.arange(24.0) ** 2
    expected = pd.date_range("2020", periods=24, freq="MS")
    parts = pd.DataFrame({"Year": expected.year, "Month": expected.strftime("%b"), "rain": values})
    parts.to_csv("down.csv", index=False)
    parts.pivot(index="Year", columns="Month")["rain"][parts.Month[:12]].to_csv("across.csv")
    for name in ("down.csv", "across.csv"):
        assert_array_equal(open_panel(name).time, expected)
        assert_array_equal(open_panel(name)[:, 0], values)


def test_a_time_in_doubt_is_refused(buhda):
    LONG.rename(columns={"year": "k"}).to_csv("long.csv", index=False)
    assert open_panel("long.csv").shape == (30, 3)
    LONG.assign(year=LONG.year - 1900).rename(columns={"year": "k"}).to_csv("long.csv", index=False)
    buhda("detect", "long.csv").refused("--dim")
    assert open_panel("long.csv", dim="k").shape == (30, 3)
    WIDE.T.reset_index(drop=True).to_csv("across.csv")
    buhda("detect", "across.csv").refused("could run across")
    assert positions(pd.DataFrame({"year": range(1900, 2000), "v": stepped()[:, 0]})) == [40]
