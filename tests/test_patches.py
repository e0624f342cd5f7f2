"""Patches, as a table of polygons and as files."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

from buhda_dask.results import patches

from .helpers import noise, small_blocks

TIME = pd.date_range("2020", periods=40, freq="16D")


def scene_of(dates, crs=32633, pixel=30.0):
    values = 0.01 * noise(0, 40, *dates.shape) - (np.arange(40)[:, None, None] >= dates) * (
        dates > 0
    )
    y, x = (pixel * (np.arange(size) + 0.5) for size in dates.shape)
    origin = (5e6, 5e5) if pixel > 1 else (60, 10)
    coords = {"time": TIME, "y": origin[0] - y, "x": origin[1] + x}
    return xr.DataArray(values, coords, name="ndvi").rio.write_crs(crs)


@pytest.fixture
def dates():
    """A U whose arms meet only at its foot, a neighbour of another date, and a lone pixel."""
    dates = np.zeros((12, 10), int)
    dates[1:10, [1, 4]], dates[9, 1:5], dates[2:5, 5:7], dates[11, 8] = 10, 10, 25, 30
    return dates


@pytest.mark.parametrize("rows_at_once", [1, 4, 99])
def test_a_patch_across_chunks_is_one(dates, rows_at_once, monkeypatch):
    monkeypatch.setattr(patches, "_PIXELS_AT_ONCE", 10 * rows_at_once)
    result = scene_of(dates).buhda.detect_each(alpha=1e-4).chunk(y=rows_at_once)
    found = result.buhda.patches("down", within=2)
    assert found.pixels.tolist() == [20, 6, 1]
    assert found.date.tolist() == TIME[[10, 25, 30]].tolist()
    assert_allclose(found.hectares, 0.09 * found.pixels)
    assert_allclose(found.jump, -1, atol=0.02)
    assert found.geometry[2].bounds == (500_240, 5e6 - 360, 500_270, 5e6 - 330)
    assert (found.geom_type == "Polygon").all()
    assert result.buhda.patches(min_pixels=2).pixels.tolist() == [20, 6]
    assert result.buhda.patches(min_pixels=2, within=15).pixels.tolist() == [26]
    assert result.buhda.patches("up").empty


def test_patches_are_the_connected_components(monkeypatch):
    monkeypatch.setattr(patches, "_PIXELS_AT_ONCE", 150)
    dates = 20 * (noise(1, 30, 30) > 0)
    result = scene_of(dates).buhda.detect_each(alpha=1e-6)
    sizes = np.bincount(ndimage.label(dates)[0].ravel())[1:]
    found = result.buhda.patches(min_pixels=3)
    assert sorted(found.pixels) == sorted(sizes[sizes >= 3])
    assert_allclose(found.area, 900 * found.pixels)
    result.buhda.plot_map(direction="down", patches=found)


def test_hectares_in_degrees(dates):
    found = scene_of(dates, 4326, 0.001).buhda.detect_each(alpha=1e-4).buhda.patches()
    assert_allclose(found.hectares / found.pixels, 0.622, rtol=0.01)


@pytest.mark.parametrize("name", ["r.gpkg", "r.geojson", "r.tif"])
def test_the_command_leaves_out_small_patches(dates, name, buhda):
    scene_of(dates).to_netcdf("in.nc")
    with small_blocks("10kB"):
        ran = buhda("detect", "in.nc", "--each", "--alpha", "1e-4", "--min-pixels", "4", "-o", name)
    assert ran.code == 0, ran.err
    if name == "r.tif":
        with rasterio.open(name) as file:
            assert np.isfinite(file.read()).sum(axis=(1, 2)).tolist() == [26] * 3
        return
    found = geopandas.read_file(name)
    assert found.pixels.tolist() == [20, 6]
    assert found.crs.to_epsg() == (4326 if name == "r.geojson" else 32633)
    assert found.to_crs(32633).area.sum() == pytest.approx(26 * 900, rel=1e-3)


def test_no_patch_is_an_empty_layer(buhda):
    scene_of(np.zeros((5, 5), int)).to_netcdf("in.nc")
    assert buhda("detect", "in.nc", "--each", "--alpha", "1e-4", "-o", "r.gpkg").code == 0
    assert geopandas.read_file("r.gpkg").empty


def test_what_has_no_patches_is_refused_first(dates, buhda):
    scene = scene_of(dates)
    xr.Dataset({"a": scene, "b": scene}).to_netcdf("two.nc")
    buhda("detect", "two.nc", "--var", "a,b", "--each", "-o", "r.gpkg").refused("--bands")
    buhda("detect", "two.nc", "--each", "--min-pixels", "3").refused("-o")
    assert not Path("r.gpkg").exists()
