"""Scenes, scans, stores and tables as distributors deliver them, and files that others read."""

import csv
import json
import logging
import sqlite3
from pathlib import Path

import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio.shutil
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel

from .deliveries import write
from .helpers import noise
from .test_patches import scene_of

pytestmark = pytest.mark.usefixtures("buhda")

DAYS = pd.date_range("2021-11-01", periods=6, freq="30D")
MONTHS = pd.date_range("2010", periods=60, freq="MS")


def sentinel(stem, red=400, nir=3500, added=0, kind=4, names=("B04", "B08", "SCL")):
    for name, count in zip(names, (red + added, nir + added, kind), strict=True):
        write(f"{stem}{name}.tif", np.full((8, 8), count, "u2"), 10)


def test_a_baseline_in_the_name_is_checked_against_the_values():
    for k, day in enumerate(DAYS):  # every other scene has had its offset taken off
        stem = f"s2/S2A_MSIL2A_{day:%Y%m%d}T101031_N0509_R022_T33UUP_{day:%Y%m%d}T150000/"
        sentinel(stem, added=1000 * (k % 2))
    assert_allclose(open_panel("s2", var="nir"), 0.35, atol=1e-6)


def test_bare_ground_needs_its_stac_items_or_the_option():
    stems = [f"s2/S2A_33UUP_{day:%Y%m%d}_0_L2A" for day in DAYS]
    for k, stem in enumerate(stems):
        sentinel(f"{stem}/", 2000, 2800, 1000 * (k > 2), 5, ("red", "nir", "scl"))
    with pytest.raises(InputError, match="--boa-offset"):
        open_panel("s2", index="ndvi")
    assert_allclose(open_panel("s2", var="nir", boa_offset="since-2022"), 0.28, atol=1e-6)
    for k, stem in enumerate(stems):
        item = {"earthsearch:boa_offset_applied": k <= 2, "s2:processing_baseline": "05.00"}
        Path(stem, f"{Path(stem).name}.json").write_text(json.dumps({"properties": item}))
    assert_allclose(open_panel("s2", var="nir"), 0.28, atol=1e-6)


def test_a_cube_with_stacs_names_is_screened():
    layers = {"nir08": 3000, "swir22": 600, "scl": np.array([4, 4, 9, 4, 4, 4])[:, None, None]}
    dims, ones = ("time", "y", "x"), np.ones((6, 4, 4), "u2")
    xr.Dataset({n: (dims, ones * v) for n, v in layers.items()}, {"time": DAYS}).to_netcdf("c.nc")
    assert_allclose(open_panel("c.nc", index="nbr")[:, 0, 0], [2 / 3] * 2 + [np.nan] + [2 / 3] * 3)


def test_hls_granules_with_and_without_a_scale():
    for k, day in enumerate(DAYS):
        name = f"hls/HLS.L30.T33UUP.{day:%Y%j}T095031.v2.0.B04.tif"
        write(name, np.full((4, 4), 400, "i2"), scale=1e-4 if k % 2 else None)
    assert_allclose(open_panel("hls", var="B04"), 0.04, atol=1e-6)


def test_dates_in_grib_in_a_sidecar_and_as_numbers():
    cube = xr.DataArray(noise(0, 6, 4, 4), dims=("band", "y", "x")).astype("f4")
    cube.assign_coords(y=-np.arange(4.0), x=np.arange(4.0)).rio.write_crs(4326).rio.to_raster(
        "s.tif"
    )
    tags = {f"BAND_{k + 1}_IDS": f"REF_TIME={day:%FT%T}Z" for k, day in enumerate(DAYS)}
    rasterio.shutil.copy("s.tif", "s.grib", driver="GRIB", **tags)
    Path("s.tif.aux.json").write_text(json.dumps({"time": list(DAYS.strftime("%F"))}))
    numbered = cube.rename(band="date").assign_coords(date=DAYS.strftime("%Y%m%d").astype(int))
    numbered.to_netcdf("s.nc")
    for name in ("s.grib", "s.tif", "s.nc"):
        panel = open_panel(name)
        assert_array_equal(panel[panel.dims[0]], DAYS)


def test_broken_files_are_named(buhda):
    for day in DAYS:
        write(f"ndvi_{day:%F}.tif", noise(0, 64, 64).astype("f4"))
    cut = Path(f"ndvi_{DAYS[2]:%F}.tif")
    cut.write_bytes(cut.read_bytes()[:8000])
    buhda("detect", "*.tif", "-q").refused(cut.name, "cut short", code=1)
    group = zarr.create_group("long.zarr")
    group.create_array("v", shape=(10**10, 2), dtype="f4", dimension_names=["time", "x"])
    buhda("detect", "long.zarr").refused("long.zarr declares 10,000,000,000 steps")


@pytest.mark.parametrize(
    ("step", "unit", "sidecar", "seconds"),
    [(700, "msec", None, 0.7), (1, None, 2.5, 2.5), (2000, None, None, 2), (2, None, None, 2)],
)
def test_a_scans_repetition_time(step, unit, sidecar, seconds):
    image = nibabel.Nifti1Image(noise(0, 2, 2, 2, 6), np.eye(4))
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = step
    nibabel.save(image, "bold.nii.gz")
    if sidecar:
        Path("bold.json").write_text(json.dumps({"RepetitionTime": sidecar}))
    assert open_panel("bold.nii.gz").time[1] == seconds


def opened(text, **options):
    Path("t.csv").write_text(text)
    return open_panel("t.csv", **options)


def test_no_row_of_a_table_is_dropped_unsaid(caplog):
    values = noise(0, 60).round(2)
    rows = [
        f"{2010 + k}," + ",".join(map(str, year)) for k, year in enumerate(values.reshape(5, 12))
    ]
    rows[-1] = ",".join(rows[-1].split(",")[:3] + ["***"] * 10)
    header = "Year," + ",".join(MONTHS[:12].month_name())
    assert_array_equal(opened("\n".join([header, *rows])).dropna("time")[:, 0], values[:50])
    periods = [*range(2010, 2015), *MONTHS[::3].to_period("Q"), *MONTHS.strftime("%Y %b")]
    lines = ["Title,rate", *(f"{period},1.5" for period in periods), "Total,9"]
    with caplog.at_level(logging.INFO, "buhda_dask.input"):
        assert_array_equal(opened("\n".join(lines)).time, MONTHS)
    assert "longer periods than those of the other rows: lines 2, 3" in caplog.text
    assert "totals or notes: line 87" in caplog.text
    with pytest.raises(InputError, match="line 2, column 'a'"):
        opened("a,b\n1.5?,2\n3,4\n8,9\n2,11\n")


def test_words_for_gaps():
    cells = [1, "unknown", 3, "Err", 5, 6]
    text = "date,v\n" + "".join(f"{d:%F},{v}\n" for d, v in zip(DAYS, cells, strict=True))
    with pytest.raises(InputError, match=r"'Err'.*--nodata"):
        opened(text)
    assert_array_equal(opened(text, nodata=["Err", 6])[:, 0], [1, np.nan, 3, np.nan, 5, np.nan])


def test_a_column_that_could_be_the_time_is_the_time_or_is_asked_about():
    values = noise(0, 60).round(2)
    long = pd.DataFrame({"Année": np.repeat(range(1991, 2021), 2), "GEO": ["N", "S"] * 30})
    panel = opened(long.assign(VALUE=values).to_csv(index=False))
    assert (panel.shape, panel.time[0]) == ((30, 2), 1991)
    assert buhda_dask.detect(long.assign(VALUE=values)).sizes["series"] == 2
    parts = pd.DataFrame({"y": MONTHS.year, "m": MONTHS.month, "v": values})
    assert_array_equal(opened(parts.to_csv(index=False, header=False)).time, MONTHS)
    rising = pd.DataFrame({"depth": abs(values).cumsum().round(2), "v": values})
    for table in (parts[["y", "v"]], rising):
        with pytest.raises(InputError, match="--dim row"):
            opened(table.to_csv(index=False))
        assert opened(table.to_csv(index=False), dim="row").shape == (60, 2)


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M CET", "%d%b%Y:%H:%M:%S"])
def test_a_rare_spelling_of_dates_needs_its_format(layout):
    text = pd.DataFrame({"v": noise(0, 6), "when": DAYS.strftime(layout)}).to_csv(index=False)
    with pytest.raises(InputError, match="--date-format"):
        opened(text)
    assert_array_equal(opened(text, date_format=layout).time, DAYS)


def test_months_in_other_languages():
    names = "Jan. févr. März abril mei juin juil. Ago Sept. Okt nov Dez"
    text = "Monat;v\n" + "".join(f"{name} 10;1,5\n" for name in names.split())
    assert_array_equal(opened(text).time, MONTHS[:12])


@pytest.mark.parametrize("place", [(9, 0), (9, 3), (0, 3)], ids=["below", "diagonal", "beside"])
def test_a_sheet_of_three_tables_is_refused(place):
    book = openpyxl.Workbook()
    for k in range(3):
        rows = [("date", f"v{k}"), *((day + pd.Timedelta(days=k), 1.5 + k) for day in DAYS)]
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                book.active.cell(1 + row + k * place[0], 1 + column + k * place[1], cell)
    book.save("t.xlsx")
    with pytest.raises(InputError, match="another table"):
        open_panel("t.xlsx")


def test_users_text_stays_text(buhda):
    values = noise(0, 40, 2) + 9 * (np.arange(40) >= 30)[:, None]
    names = np.array(["a", "b\r=2+2"], object)
    panel = xr.DataArray(values, {"time": np.arange(40), "=1+1": names}, name="v")
    panel[:28].buhda.monitor().buhda.update(panel[28:]).to_zarr("w.zarr", consolidated=False)
    assert buhda("show", "w.zarr", "-o", "a.csv").code == 0
    with open("a.csv", newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["'=1+1", *names]
    cube = xr.DataArray(values[..., None] + noise(1, 40, 2, 3), {}, ("time", "$y^$", "x"))
    result = cube.assign_attrs(units="$u^$").buhda.detect()
    for ax in (result.buhda.plot_map(0), result.buhda.plot()):
        ax.figure.canvas.draw()


def test_a_geopackage_follows_its_specification(buhda):
    dates = np.full((4, 4), 20)
    xr.Dataset(
        {
            "B4": scene_of(dates),
            "b4": 2 * scene_of(dates)[:, ::-1].assign_coords(y=scene_of(dates).y),
        }
    ).to_netcdf("in.nc")
    ran = buhda("detect", "in.nc", "--var", "B4,b4", "--bands", "--each", "-o", "r.gpkg")
    assert ran.code == 0, ran.err
    rows = sqlite3.connect("r.gpkg").execute("select date, jump_B4, jump_b4_2 from patches")
    ((date, first, second),) = rows
    assert date in ("2020-11-16T00:00:00Z", "2020-11-16T00:00:00.000Z")  # by GDAL's version
    assert_allclose([first, second], [-1, -2], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("call", ["detect", "detect_each", "segment", "monitor"])
def test_netcdf_follows_the_cf_conventions(call):
    runner = pytest.importorskip("compliance_checker.runner")
    getattr(scene_of(np.full((4, 4), 20)).buhda, call)().to_netcdf("r.nc")
    runner.CheckSuite.load_all_available_checkers()
    passed, failed = runner.ComplianceChecker.run_checker("r.nc", ["cf:1.11"], 0, "lenient")
    assert (passed, failed) == (True, False)
