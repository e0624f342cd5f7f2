"""`select`, `changes` and `areas`, polygons as masks and labels, and their files."""

import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import buhda_dask
from buhda_dask import InputError
from buhda_dask.results import changes

from .helpers import noise, slow

TIME = pd.date_range("2016", periods=138, freq="16D")
WAVE = np.cos(2 * np.pi * (TIME.day_of_year.values - 200) / 365.25)[:, None, None]
LEFT, TOP = 5e5, 52e5
# The blocks of the scene, of 16 pixels each: their rows, their columns and what happens.
FELLED_2017, FELLED_2020 = np.s_[:4, :4], np.s_[:4, 4:8]
TWICE, MEADOW, PLANTED, CALMER = np.s_[4:8, :4], np.s_[8:, :4], np.s_[8:, 8:], np.s_[4:8, 8:]


def mapped(values, crs=32635, x=None, y=None):
    y = TOP - 30.0 * (np.arange(values.shape[1]) + 0.5) if y is None else y
    x = LEFT + 30.0 * (np.arange(values.shape[2]) + 0.5) if x is None else x
    return xr.DataArray(values, {"time": TIME, "y": y, "x": x}, name="ndvi").rio.write_crs(crs)


@pytest.fixture(scope="module")
def scene():
    values = 0.8 + 0.1 * WAVE + 0.01 * noise(0, 138, 12, 12)
    values[35:, *FELLED_2017] -= 0.4
    values[105:, *FELLED_2020] -= 0.4
    values[60:, *TWICE] -= 0.15
    values[105:, *TWICE] -= 0.4
    values[:, *MEADOW] -= 0.5
    values[80:, *MEADOW] -= 0.2
    values[80:, *PLANTED] += 0.2
    values[80:, *CALMER] -= 0.09 * WAVE[80:]
    return mapped(values)


@pytest.fixture(scope="module")
def each(scene):
    return scene.buhda.detect_each(season="year", alpha=1e-4).compute()


@pytest.fixture(scope="module")
def districts():
    """In degrees, though the scene is not. The last lies off it."""
    boxes = [
        shapely.box(LEFT + a, TOP - 400, LEFT + b, TOP + 40)
        for a, b in [(-50, 120), (120, 400), (900, 990)]
    ]
    table = {"name": ["West", "=East", "Far"], "code": [7, 8, 9]}
    return geopandas.GeoDataFrame(table, geometry=boxes, crs=32635).to_crs(4326)


def by_year(result):
    table = result.buhda.areas()
    return dict(table[table.pixels > 0][["year", "pixels"]].values.tolist())


@pytest.mark.parametrize("chunks", [None, {"y": 5, "x": 7}])
@pytest.mark.parametrize(
    ("choice", "pixels"),
    [
        ({}, {2017: 16, 2018: 16, 2019: 48, 2020: 32}),
        ({"direction": "down"}, {2017: 16, 2018: 16, 2019: 16, 2020: 32}),
        ({"direction": "up"}, {2019: 16}),
        ({"form": "season"}, {2019: 16}),
        ({"direction": "down", "between": ("2018", "2019")}, {2018: 16, 2019: 16}),
        ({"min_jump": 0.3}, {2017: 16, 2020: 32}),
        ({"direction": "down", "min_before": 0.5}, {2017: 16, 2018: 16, 2020: 32}),
        ({"direction": "down", "pick": "first"}, {2017: 16, 2018: 16, 2019: 16, 2020: 16}),
        ({"direction": "down", "pick": "largest"}, {2017: 16, 2019: 16, 2020: 32}),
        ({"min_strength": 1e4}, {}),
        ({"min_pixels": 17}, {}),
        ({"direction": "down", "min_pixels": 16}, {2017: 16, 2018: 16, 2019: 16, 2020: 32}),
    ],
)
def test_every_route_follows_the_selection(each, choice, pixels, chunks):
    chosen = (each.chunk(chunks) if chunks else each).buhda.select(**choice)
    assert by_year(chosen) == pixels
    rows, patches = chosen.buhda.changes(), chosen.buhda.patches()
    hectares = pytest.approx({year: 0.09 * count for year, count in pixels.items()})
    assert rows.groupby(rows.time_after.dt.year).hectares.sum().to_dict() == hectares
    assert patches.groupby(patches.date.dt.year).hectares.sum().to_dict() == hectares
    assert chosen.buhda.table().n_changed.sum() == chosen.changes_found.sum() == len(rows)
    assert (chosen.buhda.largest().position >= 0).sum() == len(rows[["y", "x"]].drop_duplicates())


def test_a_selection_keeps_the_fit_and_can_be_stored_and_narrowed(each, tmp_path):
    loss = each.buhda.select("down", between=("2020", "2020"))
    assert_array_equal(loss.buhda.fitted(full=True), each.buhda.fitted(full=True))
    loss.to_netcdf(tmp_path / "loss.nc")
    stored = buhda_dask.open_result(tmp_path / "loss.nc")
    assert by_year(stored.buhda.select(where=each.x < LEFT + 120)) == {2020: 16}
    assert_allclose(stored.buhda.select(min_jump=9).buhda.fitted(), each.buhda.fitted())
    assert by_year(each) == {2017: 16, 2018: 16, 2019: 48, 2020: 32}


def test_the_first_the_last_and_the_largest(each):
    picks = [each.buhda.largest("down", pick=pick).position[TWICE] for pick in ("first", "last")]
    assert [np.unique(found).tolist() for found in picks] == [[60], [105]]
    assert sorted(each.buhda.patches().form) == ["jump"] * 6 + ["season"]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"direction": "left"}, "direction must"),
        ({"min_jump": -0.2}, "without its sign"),
        ({"form": "cliff"}, "form must"),
        ({"between": ("1990", "1991")}, "none of the dates"),
        ({"band": "red"}, "with bands"),
        ({"where": np.ones((3, 3), bool)}, "where has the shape"),
    ],
)
def test_bad_choices(each, choice, message):
    with pytest.raises(InputError, match=message):
        each.buhda.select(**choice)


def test_shared_changes_are_selected_in_the_table_and_the_maps():
    values = 0.1 * noise(0, 90, 6)
    values[30:, :2] -= 3
    values[60:, 1:4] += 1
    table = pd.DataFrame(values, TIME[:90], list("abcdef"))
    for options in ({}, {"by": np.array([0, 0, 0, 1, 1, 1])}):
        result = buhda_dask.detect(table, alpha=1e-3, **options)
        falls = result.buhda.select("down")
        assert falls.buhda.table().position.tolist() == [30]
        assert falls.buhda.changes().series.tolist() == ["a", "b"]
        late = result.buhda.select(between=(TIME[50], TIME[80]))
        assert set(late.position.values) == {60}
        assert late.buhda.changes().series.tolist() == ["b", "c", "d"]
        assert_allclose(late.buhda.changes().level_before, [-3, 0, 0], atol=0.1)
        assert_array_equal(late.buhda.fitted(), result.buhda.fitted())


def test_a_watch_is_selected_as_any_result(scene):
    watch = scene[:50].buhda.monitor(season="year", alpha=1e-4).buhda.update(scene[50:])
    loss = watch.buhda.select("down", min_before=0.5, min_jump=0.12)
    assert by_year(loss) == {2018: 16, 2020: 32}
    assert_allclose(loss.buhda.changes().level_before.max(), 0.8, atol=0.02)


def test_areas_by_district(each, districts):
    table = each.buhda.select("down").buhda.areas(districts)
    assert list(table) == ["name", "year", "pixels", "hectares"]
    assert len(table) == 3 * 7
    assert table[table.pixels > 0][["name", "year"]].values.tolist() == [
        ["=East", 2020],
        *(["West", year] for year in range(2017, 2021)),
    ]
    totals = each.chunk(x=5).buhda.select("down").buhda.areas(districts.set_index("code"), None)
    assert totals[["code", "pixels"]].values.tolist() == [[7, 48], [8, 16], [9, 0]]
    months = each.buhda.areas(every="month").query("pixels > 0")
    assert months.month.tolist() == ["2017-07", "2018-08", "2019-07", "2020-08"]


def test_polygons_as_a_mask_and_as_groups(scene, districts):
    west = scene.buhda.detect_each(season="year", mask=districts[:1])
    assert_array_equal(west.status == 0, (scene.x < LEFT + 120).broadcast_like(west.status))
    grouped = scene.chunk(x=5).buhda.detect(season="year", by=districts).buhda.table()
    assert {35, 60, 105} <= set(grouped.query("group == 'West'").position)
    assert 35 not in set(grouped.query("group == '=East'").position)
    with pytest.raises(InputError, match="none of the polygons"):
        scene.buhda.detect(mask=districts[2:])
    with pytest.raises(InputError, match="set_crs"):
        scene.buhda.detect(mask=districts.set_crs(None, allow_override=True))


@pytest.mark.parametrize(
    ("crs", "x", "y"),
    [
        (4326, 178.75 + np.arange(6) / 2, 70 - np.arange(6) / 2),  # across longitude 180°
        (3857, 1e6 + 100.0 * np.arange(6), 9e6 - 100.0 * np.arange(6)),  # Mercator inflates areas
        (2263, 1e6 + 100.0 * np.arange(6), 2e5 - 100.0 * np.arange(6)),  # in feet
    ],
)
def test_areas_are_true_on_any_grid(crs, x, y):
    values = 0.01 * noise(0, 138, 6, 6) + (np.arange(138) >= 70)[:, None, None]
    scene = mapped(values, crs, x, y)
    outline = geopandas.GeoSeries([shapely.box(*scene.rio.bounds())], crs=crs)
    outline = outline.segmentize(np.ptp(x) / 100).to_crs(4326)[0]
    true = abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0]) / 1e4
    result = scene.buhda.detect_each(alpha=1e-6)
    assert_allclose(result.buhda.areas().hectares.sum(), true, rtol=1e-3)
    assert_allclose(result.buhda.patches().hectares, true, rtol=1e-3)


def test_a_masked_or_clipped_result(scene, each, districts):
    west = by_year(each.buhda.select(where=districts[:1]))
    assert by_year(each.where(each.x < LEFT + 120)) == west
    assert by_year(each.where(each.jump < -0.3)) == {2017: 16, 2020: 32}
    with pytest.raises(InputError, match="select"):
        each.where(each.x < LEFT + 120).buhda.fitted()
    shared = scene.buhda.detect(season="year").compute()
    with pytest.raises(InputError, match="select"):
        shared.where(shared.x < LEFT + 120).buhda.table()
    corner = shapely.Polygon([(LEFT, TOP), (LEFT + 305, TOP), (LEFT, TOP - 305)])
    corner = geopandas.GeoSeries([corner], crs=32635)
    clipped = each.rio.clip(corner)
    assert by_year(clipped) == by_year(each.buhda.select(where=corner))
    assert clipped.buhda.patches().pixels.sum() == sum(by_year(clipped).values())
    with pytest.raises(InputError, match="select"):
        shared.rio.clip(corner).buhda.patches()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.json"])
def test_the_changes_are_written_in_parts(buhda, each, name, monkeypatch):
    monkeypatch.setattr(changes, "_CELLS_AT_ONCE", 1)
    each.chunk(y=2).to_zarr("each.zarr", consolidated=False)
    buhda("show", "each.zarr", "--between", "2019", "2019", "-o", name).ok()
    if name.endswith("json"):
        table = pd.DataFrame(json.loads(Path(name).read_text())["changes"])
    else:
        table = pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)
    expected = each.buhda.select(between=("2019", "2019")).buhda.changes()
    assert list(table) == list(expected)
    assert table.form.tolist() == expected.form.tolist()
    assert_allclose(table[["y", "x", "jump"]], expected[["y", "x", "jump"]], rtol=1e-6)


def test_one_command_gives_a_map_and_the_hectares(buhda, scene, districts):
    scene.to_netcdf("scene.nc")
    districts.rename(columns={"name": "title"}).to_file("districts.gpkg")
    command = "detect scene.nc --each --season year --direction down --min-before 0.5 --pick first"
    command = [*command.split(), "--areas", "areas.csv", "--labels", "districts.gpkg"]
    buhda(*command).refused("--label-column is one of title, code")
    buhda(*command, "--label-column", "title", "-o", "loss.tif", "--plot", "loss.png").ok()
    table = pd.read_csv("areas.csv").query("pixels > 0")
    assert table[["title", "year"]].values.tolist() == [
        ["'=East", 2020],
        ["West", 2017],
        ["West", 2018],
    ]
    with rasterio.open("loss.tif") as file:
        years = pd.Series(file.read(1).ravel() // 1).value_counts().to_dict()
    assert years == table.groupby("year").pixels.sum().to_dict()
    buhda(*command, "--label-column", "code").refused("exists")
    buhda("detect", "scene.nc", "--each", "--direction", "down", "--plot", "alone.png").ok()
    assert Path("alone.png").exists()


def test_the_nightly_command_chooses_its_alerts_and_adds_them_up(buhda, scene, districts):
    districts[:1].to_file("west.gpkg")
    command = "monitor scene.nc --season year --state w.zarr -o alerts.csv --areas areas.csv"
    command = [*command.split(), "--min-jump", "0.3", "--where", "west.gpkg"]
    for end, new in ((92, 0), (112, 16), (120, 0)):
        scene[:end].to_netcdf("scene.nc")
        buhda(*command).ok()
        assert pd.read_csv("areas.csv").new_pixels.sum() == new
    alerts = pd.read_csv("alerts.csv")
    assert alerts.alert.tolist() == ["confirmed"] * 16
    assert (alerts.x < LEFT + 120).all()
    assert pd.read_csv("areas.csv").query("pixels > 0").values.tolist() == [
        [2020, 16, pytest.approx(1.44), 0]
    ]
    Path("areas.csv").write_text("mine\n")
    buhda(*command).refused("holds more than a watch's areas")
    buhda("detect", "scene.nc", "--each", "--areas", "areas.csv", "--overwrite").ok()
    buhda(*command).refused("holds more than a watch's areas")


def test_a_series_is_chosen_by_its_coordinates(scene, each):
    (ax,) = each.buhda.plot_series(scene, sel={"x": LEFT + 40, "y": TOP - 20})
    assert ax.get_title("left") == "5199985, 500045"
    with pytest.raises(InputError, match="there is no x"):
        each.buhda.plot_series(scene, sel={"x": 27.1, "y": TOP})


@pytest.mark.parametrize("unit", ["s", "ms", slow("us"), slow("ns")])
@pytest.mark.parametrize("call", ["detect", "detect_each", "monitor"])
def test_a_stored_selection_keeps_its_dates_in_any_unit(scene, call, unit, tmp_path):
    small = scene[:, :2, :2].assign_coords(time=TIME.as_unit(unit))
    if call == "monitor":
        result = small[:30].buhda.monitor(season="year").buhda.update(small[30:40])
    else:
        result = getattr(small.buhda, call)(season="year")
    result.buhda.select("down").to_netcdf(tmp_path / "loss.nc")
    stored = buhda_dask.open_result(tmp_path / "loss.nc")
    assert stored.buhda.changes().time_after.tolist() == [TIME[35]] * 4


def test_a_crs_that_is_given_afterwards_is_stored(scene, tmp_path):
    result = (
        scene[:, :2, :2]
        .drop_vars("spatial_ref")
        .drop_encoding()
        .buhda.detect_each(season="year", alpha=1e-4)
    )
    assert result.buhda.areas().hectares.isna().all()
    result.rio.write_crs(32635).to_netcdf(tmp_path / "each.nc")
    assert buhda_dask.open_result(tmp_path / "each.nc").buhda.areas().hectares.sum() == 0.36
