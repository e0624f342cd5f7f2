"""Landsat, Sentinel-2 and HLS need no recipe; and the manual's recipes work as written."""

import logging
import re
import shlex
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
import rasterio
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError, open_panel

from . import deliveries
from .deliveries import DATES, FELLED, LEFT, truth, write
from .helpers import ROOT, noise, slow, stepped

FIRST_FELLED = next(
    k for k, day in enumerate(DATES) if day >= FELLED and deliveries.sky(day) == "clear"
)


@pytest.fixture(scope="module")
def delivered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("delivered")
    deliveries.landsat(folder / "scenes")
    deliveries.landsat(folder, ["LC08"], nested=False)
    deliveries.sentinel(folder)
    deliveries.hls(folder / "hls")
    deliveries.modis(folder)
    for run in (1, 2):
        stem = folder / f"sub-01_task-rest_run-{run}"
        values = 1000 * run + 10 * stepped(run, p=60).T.reshape(5, 4, 3, 100).astype("f4")
        nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), f"{stem}_desc-preproc_bold.nii.gz")
        names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
        table = pd.DataFrame(noise(run + 9, 100, 6), columns=names)
        table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        np.savetxt(folder / f"sub-0{run}.1D", stepped(run))
    mask = nibabel.Nifti1Image(np.ones((5, 4, 3), "u1"), np.eye(4))
    nibabel.save(mask, folder / "brain_mask.nii.gz")
    return folder


def ratio(a, b):
    return (truth(a) - truth(b)) / (truth(a) + truth(b))


@pytest.mark.parametrize(
    "path", ["scenes", slow("scenes/**/*.tif"), slow("scenes/*/*"), slow("scenes/*"), "hls/*"]
)
@pytest.mark.parametrize(
    ("index", "a", "b"),
    [
        ("ndvi", "nir", "red"),
        ("ndmi", "nir", "swir1"),
        ("NBR", "nir", "swir2"),
        ("ndwi", "green", "nir"),
    ],
)
def test_every_sensor_gives_the_same_index(delivered, path, index, a, b):
    panel = open_panel(delivered / path, index=index)
    assert (panel.name, panel.dtype) == (index.lower(), np.float32)
    assert_array_equal(panel.time.dt.floor("D"), DATES)
    assert_allclose(panel, ratio(a, b), atol=1e-3)


@pytest.mark.parametrize("path", ["scenes", "*.SAFE/**/*.jp2", "hls"])
def test_common_names_are_reflectances(delivered, path, caplog):
    with caplog.at_level(logging.INFO, "buhda_dask.input"):
        panel = open_panel(delivered / path, var="swir2,blue")
    assert panel.shape == (len(DATES), 2, 12, 12)
    assert_allclose(panel.sel(variable="blue"), truth("blue"), atol=1e-4)
    assert_allclose(
        panel.sel(variable="swir2")[:, ::2, ::2], truth("swir2")[:, ::2, ::2], atol=1e-4
    )
    (line,) = caplog.messages
    assert re.search(r"52 scenes.*swir2 is .*count × .* by (MTL|MTD|the file).*drops .*snow", line)


def test_a_scenes_own_metadata_comes_before_the_guide(tmp_path):
    deliveries.landsat(tmp_path, ["LT05"], nested=False, scale=0.00002)
    assert_allclose(open_panel(tmp_path, var="nir"), truth("nir"), atol=1e-4)


@pytest.mark.parametrize(
    "has_offset",
    [deliveries.since_2022, lambda _: True, lambda _: False],
    ids=["as first issued", "reprocessed", "harmonised"],
)
def test_the_offset_of_loose_sentinel_files(tmp_path, has_offset):
    deliveries.sentinel(tmp_path, safe=False, has_offset=has_offset)
    assert_allclose(open_panel(tmp_path / "*.jp2", index="ndvi"), ratio("nir", "red"), atol=1e-3)


def test_the_baseline_in_a_folders_name(tmp_path):
    deliveries.sentinel(tmp_path, has_offset=lambda day: day.month % 2, metadata=False)
    assert_allclose(open_panel(tmp_path, var="red"), truth("red"), atol=1e-4)


def test_fill_and_saturation_are_gaps(tmp_path):
    counts = np.array([[0, 7000], [20000, 65535]], "u2")
    for day in DATES[:3]:
        write(tmp_path / f"LC08_L2SP_192026_{day:%Y%m%d}_20230912_02_T1_SR_B5.TIF", counts)
    with pytest.warns(UserWarning, match="clouds, shadow and snow are left in"):
        assert_allclose(open_panel(tmp_path, var="nir")[0], [[np.nan] * 2, [0.35, np.nan]], 1e-6)


def test_the_recipes_of_the_last_release(delivered):
    options = {"normalized_difference": ("B08", "B04"), "qa": "SCL", "qa_keep": [4, 5], "nodata": 0}
    assert_allclose(open_panel(delivered / "*.SAFE", **options), ratio("nir", "red"), atol=1e-3)
    options = {"normalized_difference": ("SR_B5", "SR_B4"), "qa": "QA_PIXEL"}
    with pytest.warns(UserWarning, match="snow.*--index"):
        panel = open_panel(delivered / "LC08_*.TIF", qa_drop_bits=[1, 3, 4], **options)
    assert_allclose(panel[-1], ratio("nir", "red")[-1], atol=1e-3)


def test_a_bands_own_name_gives_counts_that_do_not_change_with_the_product(delivered):
    for path, band, message in (("scenes", "SR_B5", "swir1 in LE07"), ("hls", "B05", "nir in L30")):
        with pytest.raises(InputError, match=f"{message}.*--index"):
            open_panel(delivered / path, var=band)
    with pytest.warns(UserWarning, match="left out 26 scenes of L30.*--index"):
        open_panel(delivered / "hls", var="B8A")
    counts, expected = open_panel(delivered / "*.SAFE", var="B08").values, 1e4 * truth("nir")
    assert_allclose(counts[np.isfinite(expected)], expected[np.isfinite(expected)], atol=1)


def test_what_cannot_be_read_is_named(delivered, buhda):
    buhda("detect", delivered / "hls").refused("--index", "nbr", "B8A")
    buhda("detect", delivered / "hls", "--index", "evi").refused("ndvi, ndmi")
    buhda("detect", delivered / "MOD*", "--index", "ndvi").refused("--normalized-difference")
    both = [delivered / "hls", delivered / "scenes"]
    buhda("detect", *both, "--index", "nbr").refused("several products")
    shutil.copytree(delivered / "hls", "hls")
    next(Path("hls").glob("*L30*2019005*B07.tif")).unlink()
    buhda("detect", "hls", "--index", "nbr").refused("2019005T101031", "no file of B07")
    with pytest.raises(InputError, match="only one"):
        open_panel("hls", index="nbr", var="red")


@pytest.mark.parametrize("layout", ["doy%Y%j", "%Y%m%dT000000"])
def test_hls_as_appeears_names_it(delivered, tmp_path, layout):
    for path in (delivered / "hls").iterdir():
        _, sensor, _, stamp, _, _, layer, _ = path.name.split(".")
        date = pd.to_datetime(stamp[:7], format="%Y%j").strftime(layout)
        shutil.copy(path, tmp_path / f"HLS{sensor}.020_{layer}_{date}_aid0001_33N.tif")
    panel = open_panel(tmp_path, index="ndvi")
    assert_array_equal(panel.time, DATES)
    assert_allclose(panel, ratio("nir", "red"), atol=1e-3)


def test_the_side_files_of_macos_are_passed_over(delivered, tmp_path):
    for path in (delivered / "hls").iterdir():
        shutil.copy(path, tmp_path)
        (tmp_path / f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert_allclose(open_panel(tmp_path, index="ndvi"), ratio("nir", "red"), atol=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "LC08_L2SP_192026_20210601_20230912_02_T1.tar",
        "S2B_MSIL2A_20210601T101031_N0500_R022_T33UUP_20230101T000000.SAFE.zip",
    ],
)
def test_packed_scenes_are_named_as_such(tmp_path, name):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match="packed scene: unpack"):
        open_panel(tmp_path, index="ndvi")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"exclude": "nir"}, "needs both nir and red"), ({"stack": "site"}, "drop --stack")],
)
def test_options_that_an_index_cannot_take(delivered, options, message):
    with pytest.raises(InputError, match=message):
        open_panel(delivered / "hls", index="ndvi", **options)


def test_an_index_of_unknown_counts_is_refused(tmp_path):
    for day in DATES[:4]:
        for band, count in (("red", 8364), ("nir", 18909)):
            write(tmp_path / f"{band}_{day:%Y%m%d}.tif", np.full((3, 3), count, "u2"))
    with pytest.raises(InputError, match=r"may have an offset.*--boa-offset"):
        open_panel(tmp_path, index="ndvi")


def test_the_means_of_3dmaskave(tmp_path):
    (tmp_path / "mean.1D").write_text("".join(f"{k}.5 [123 voxels]\n" for k in range(8)))
    assert_array_equal(open_panel(tmp_path / "mean.1D")[:, 0], np.arange(8) + 0.5)


def recipes():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/inputs.md").read_text(), re.S)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("buhda")]


@pytest.mark.parametrize("words", recipes(), ids=lambda words: words[1])
def test_the_recipes_of_the_manual(words, delivered, buhda, monkeypatch):
    monkeypatch.chdir(delivered)
    ran = buhda(*words, "--overwrite", "--json")
    assert ran.code == 0, ran.err
    assert "--index" not in ran.err
    if "loss.tif" in words:
        with rasterio.open("loss.tif") as file:
            date = file.read(1)
        day = DATES[FIRST_FELLED]
        assert_allclose(date[LEFT], day.year + (day.day_of_year - 0.5) / 365, atol=0.5 / 365)
        assert np.isfinite(date[~LEFT]).mean() < 0.1
    elif "--each" in words:
        largest = buhda_dask.open_result("changes.zarr").buhda.largest("down")
        assert (largest.position.values[LEFT] == FIRST_FELLED).all()
    elif "--season" in words:
        (position,) = ran.positions
        assert DATES[position - 1] < FELLED <= DATES[position]
    else:
        assert ran.positions == ([40, 140] if "--runs" in words else [40])
