"""`months`, `exclude`, `stack` and `qa`; surfaces and AFNI's text; and zeros in zarr."""

from pathlib import Path

import fsspec
import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel

from .deliveries import write
from .helpers import noise, stepped
from .test_products import COUNTS, DAYS, labelled, raster, with_gaps

MONTHS = pd.date_range("2010", periods=100, freq="MS", name="date")
TABLE = pd.DataFrame(stepped(p=4), MONTHS, ["a", "b, c", "label_1", "label_2"])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("6-9", [6, 7, 8, 9]),
        ("11-2", [11, 12, 1, 2]),
        ("jun-jul,12", [6, 7, 12]),
        (3, [3]),
        (range(4, 6), [4, 5]),
    ],
)
def test_months(given, kept):
    TABLE.to_csv("t.csv")
    TABLE.a.to_xarray().convert_calendar("noleap", "date").to_netcdf("t.nc")
    assert_array_equal(open_panel("t.csv", months=given), TABLE[MONTHS.month.isin(kept)])
    assert_array_equal(open_panel("t.nc", months=given), TABLE.a[MONTHS.month.isin(kept)])


def test_months_that_make_no_sense(buhda):
    TABLE.to_csv("t.csv", index=False)
    buhda("detect", "t.csv", "--months", "6-13").refused("1 to 12")
    buhda("detect", "t.csv", "--months", "6-9").refused("needs dates", "--dim")


def test_exclude(buhda):
    TABLE.to_csv("t.csv")
    TABLE.reset_index().melt("date").to_csv("long.csv", index=False)
    TABLE.to_xarray().to_netcdf("t.nc")
    for path in ("t.csv", "long.csv", "t.nc"):
        for names in ("label*", "label_1,label_2", ["label_2", "label_1"]):
            assert_allclose(
                open_panel(path, exclude=names).transpose(
                    ..., "variable" if "nc" in path else "series"
                ),
                TABLE.iloc[:, :2],
            )
        buhda("detect", path, "--exclude", "lable").refused("'lable'", "label_1")
    assert open_panel("t.csv", exclude="b, c").shape == (100, 3)
    assert open_panel("t.csv", var="a,label_1").shape == (100, 2)
    for day, image in zip(DAYS, COUNTS, strict=True):
        raster(f"{day:%Y%m%d}.tif", np.stack([image, 2 * image]), bands=["red", "nir"])
    assert_array_equal(open_panel("*.tif", exclude="red"), 2 * COUNTS)


def test_stacked_tables(buhda):
    for k in (1, 2):
        Path(f"sub-0{k}").mkdir()
        (k * TABLE)[5 * k :].to_csv(f"sub-0{k}/sub-0{k}_bold.csv")
    with pytest.warns(UserWarning, match="sub-02_bold.csv lack some time"):
        panel = open_panel("*/*.csv", stack="subject")
    assert panel.dims == ("time", "subject", "series")
    assert_allclose(panel.sel(subject="sub-02"), (2 * TABLE)[10:].reindex(MONTHS[5:]))
    ran = buhda("detect", "*/*.csv", "--stack", "subject", "--by", "subject", "--json")
    assert ran.positions == [35, 35]


def test_files_that_cannot_be_stacked(buhda):
    for k in (1, 2):
        TABLE[k:].to_csv(f"{k}.csv", index=False)
        image = nibabel.Nifti1Image(noise(k, 3, 3, 3, 20), np.diag([k, 1, 1, 1]))
        nibabel.save(image, f"{k}.nii")
    buhda("detect", "*.csv", "--stack", "subject").refused("2.csv", "one length")
    buhda("detect", "*.nii", "--stack", "subject").refused("2.nii", "affine")


def gifti(path, arrays, side="CortexLeft"):
    meta = {"TimeStep": "2000.0"}
    parts = [nibabel.gifti.GiftiDataArray(a.astype("f4"), "time series", meta=meta) for a in arrays]
    meta = nibabel.gifti.GiftiMetaData(AnatomicalStructurePrimary=side)
    nibabel.GiftiImage(darrays=parts, meta=meta).to_filename(path)


def test_surfaces(buhda):
    gifti("left.func.gii", stepped())
    gifti("right.func.gii", [stepped(1).T], "CortexRight")
    gifti("mask.shape.gii", [np.arange(20) < 5])
    buhda("detect", "*.func.gii").refused("hemisphere", "--stack")
    panel = open_panel("*.func.gii", stack="side")
    assert_allclose(panel, np.stack([stepped(), stepped(1)], 1), 1e-6)
    assert (panel.time[1], panel.side.values.tolist()) == (2, ["left", "right"])
    ran = buhda("detect", "left.func.gii", "--mask", "mask.shape.gii", "-o", "r.nc", "--json")
    assert (ran.positions, buhda_dask.open_result("r.nc").attrs["series_used"]) == ([40], 5)


def test_cifti_from_a_url():
    places = nibabel.cifti2.BrainModelAxis.from_mask(np.ones(20, bool), "cortex_left")
    image = nibabel.Cifti2Image(stepped(), (nibabel.cifti2.SeriesAxis(0, 2, 100), places))
    fsspec.filesystem("memory").pipe("a.dtseries.nii", image.to_bytes())
    assert_array_equal(open_panel("memory://a.dtseries.nii"), stepped())


@pytest.mark.parametrize(
    ("text", "names", "first"),
    [
        ("# made by 3dmaskave\n 1 5\n 2 3\n 3 8\n 4 1\n", ["column 1", "column 2"], [1, 5]),
        ("#7\t#9\n1.5\t5\n2\t3\n", ["7", "9"], [1.5, 5]),
        ("File\tSub-brick\tMean_1\nr.nii\t0[?]\t4.5\nr.nii\t1[?]\t4\n", ["Mean_1"], [4.5]),
        ("2@7 1 3\n", ["column 1"], [7]),
    ],
)
def test_afnis_text(text, names, first):
    Path("a.1D").write_text(text)
    panel = open_panel("a.1D")
    assert (panel["series"].values.tolist(), panel[0].values.tolist()) == (names, first)


@pytest.mark.parametrize(
    ("attrs", "encoding", "rule"),
    [
        ({}, {"dtype": "i2", "_FillValue": -32768}, {"qa_drop_bits": 1}),
        ({"_Unsigned": "true"}, {}, {"qa_keep": 200}),
    ],
)
def test_a_quality_layers_own_encoding(attrs, encoding, rule):
    flags = (
        np.where(COUNTS == 9, np.nan, 0) if encoding else np.where(COUNTS == 9, 3, -56).astype("i1")
    )
    data = xr.Dataset({"v": labelled(), "qa": labelled(flags, **attrs)})
    data.to_netcdf("v.nc", encoding={"qa": encoding})
    assert_array_equal(open_panel("v.nc", qa="qa", **rule), with_gaps(COUNTS == 9))


def test_a_quality_layer_by_number_or_without_time():
    water = (COUNTS[0] % 5 == 0).astype("u2")
    expected = with_gaps(np.broadcast_to(water, COUNTS.shape))
    for day, image in zip(DAYS, COUNTS, strict=True):
        raster(f"{day:%Y%m%d}.tif", np.stack([image, image, water]))
    raster("water.tiff", water)
    labelled().to_dataset().assign(water=(("y", "x"), water)).to_netcdf("v.nc")
    labelled()[0].drop_vars("time").copy(data=water).to_netcdf("water.nc")
    for path, var, qa in (
        ("*.tif", "1", 3),
        ("*.tif", "1", "water.tiff"),
        ("v.nc", None, "water"),
        ("v.nc", None, "water.nc"),
    ):
        assert_array_equal(open_panel(path, var=var, qa=qa, qa_keep=0), expected)


@pytest.mark.parametrize(
    "tags", [{"valid_range": "0, 100"}, {"valid_max": "100"}, {"valid_range": "{0.0,10.0}"}]
)
def test_a_valid_range_among_a_rasters_tags(tags):
    for day in DAYS:
        write(f"{day:%Y%j}.tif", np.array([[0, 100], [101, 252]], "u1"), scale=0.1, tags=tags)
    assert_allclose(open_panel("*.tif")[0], [[0, 10], [np.nan, np.nan]])


def test_zeros_in_zarr_format_2():
    values = COUNTS % 3
    group = zarr.open_group("plain.zarr", zarr_format=2)
    for name, data, dims in (("v", values, ["time", "y", "x"]), ("time", np.arange(12), ["time"])):
        group.create_array(name, data=data, fill_value=0, attributes={"_ARRAY_DIMENSIONS": dims})
    with pytest.warns(UserWarning, match="zeros were kept.*--nodata 0"):
        panel = open_panel("plain.zarr")
    assert_array_equal(panel, values)
    assert_array_equal(panel.time, np.arange(12))
    assert_array_equal(open_panel("plain.zarr", nodata=0).isnull(), values == 0)
    labelled(values).to_zarr("marked.zarr", zarr_format=2, encoding={"v": {"_FillValue": 0}})
    with pytest.warns(UserWarning, match="zeros became gaps"):
        assert_array_equal(open_panel("marked.zarr").isnull(), values == 0)


def test_a_difference_across_runs_is_a_gap(buhda):
    for k in range(3):
        walks = noise(k, 50, 20).cumsum(axis=0) + 1000 * k
        pd.DataFrame(walks).add_prefix("s").to_csv(f"run{k}.csv", index=False)
    ran = buhda("detect", "run*.csv", "--runs", "--transform", "diff", "-o", "r.nc")
    assert (ran.code, "1.3% missing" in ran.err) == (0, True)
    assert float(abs(buhda_dask.open_result("r.nc").segment_mean).max()) < 1


def test_a_confound_that_no_column_has(buhda):
    TABLE.to_csv("t.csv")
    pd.DataFrame({"trans_x": noise(5, 100)}).to_csv("c.tsv", index=False)
    command = ("detect", "t.csv", "--json", "--confounds", "c.tsv", "--confound")
    assert buhda(*command, "trans_?,motion_outlier*").positions == [40]
    buhda(*command, "trans_x,rot_x").refused("rot_x")
    with pytest.raises(InputError, match="give both"):
        open_panel("t.csv", qa="a")


def test_months_of_dates_with_a_zone():
    dates = pd.date_range("2021-01-01", periods=24, freq="MS", tz="Europe/Berlin")
    pd.DataFrame({"a": np.arange(24.0)}, dates).to_parquet("t.parquet")
    assert open_panel("t.parquet", months={4}).values.ravel().tolist() == [3, 15]
