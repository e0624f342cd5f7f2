import matplotlib.dates as mdates
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.figure import Figure

import buhda_dask
from buhda_dask.plots.common import KIND_COLOURS

from .helpers import CHANGES, noise, small_blocks, stepped


@pytest.fixture(autouse=True)
def _drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def drawn(ax, kind):
    return next(artist for artist in ax.collections if isinstance(artist, kind))


def test_changes_lie_between_their_dates_in_their_kinds_colours(cube):
    result, (_, ax) = cube.buhda.detect(), pyplot.subplots()
    assert result.buhda.plot(ax=ax) is ax
    lines = drawn(ax, LineCollection)
    assert [s[0, 0] for s in lines.get_segments()] == list(mdates.date2num(result.time_after) - 0.5)
    expected = LineCollection([], colors=[KIND_COLOURS[kind] for kind in result.kind.values])
    np.testing.assert_array_equal(lines.get_colors(), expected.get_colors())


def test_the_heat_map_shows_the_most_affected_series_whatever_the_chunks():
    values = noise(0, 90, 3000)
    values[30:, [7, 2500]] += [15, 8]
    values[60:, 1200] += 4
    panel = xr.DataArray(values, dims=("time", "series"))
    with small_blocks():
        result = panel.chunk(series=200).buhda.detect(max_changes=2)
        ax = result.buhda.plot(panel.chunk(series=70), series=3)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["7", "2500", "1200"]
    assert np.corrcoef(drawn(ax, QuadMesh).get_array()[2], values[:, 1200])[0, 1] > 0.9999


def test_maps(cube):
    result = cube.buhda.detect()
    np.testing.assert_array_equal(
        drawn(result.buhda.plot_map(1), QuadMesh).get_array(), result.jump[1]
    )
    order = result.buhda.plot_map().collections[-1].get_array()
    assert (order[result.jump[1].values < -2.5] == 1).mean() > 0.9
    with pytest.raises(ValueError, match="from 0 to 2"):
        result.buhda.plot_map(3)


def test_a_large_map_is_thinned_and_a_volume_is_sliced():
    wide = buhda_dask.simulate(shape=(24, 4, 5000), changes=[12], share=1).buhda.detect()
    assert drawn(wide.buhda.plot_map(0), QuadMesh).get_array().size <= 1000
    volume = buhda_dask.simulate(shape=(40, 30, 6, 7), changes=[20], share=1).buhda.detect()
    assert len(volume.buhda.plot_map(0).images) == 12
    one = drawn(volume.buhda.plot_map(0, isel={"z": 4}), QuadMesh)
    np.testing.assert_array_equal(one.get_array(), volume.jump[0, 4])


def test_a_thin_change_is_among_the_slices():
    volume = buhda_dask.simulate(shape=(40, 48, 6, 7), changes=[])
    volume[20:, 23] += 4
    result = volume.buhda.detect()
    for change in (0, None):
        assert "z = 23" in [text.get_text() for text in result.buhda.plot_map(change).texts]


def test_the_tree(cube):
    assert len(drawn(cube.buhda.detect().buhda.plot_tree(), LineCollection).get_segments()) == 79


def test_groups(cube):
    result = cube.buhda.detect(by={"y": 24})
    assert len(result.buhda.plot().collections[-1].get_offsets()) == result.sizes["change"]
    lines = drawn(result.buhda.plot(cube, group=1), LineCollection)
    assert len(lines.get_segments()) == (result.group == 1).sum() <= len(CHANGES)
    assert drawn(result.buhda.plot_map(0), QuadMesh).get_array().count() == 24 * 64
    assert result.buhda.plot_map().collections[-1].get_array().count() > 2500


@pytest.mark.parametrize("size", [0, 3])
@pytest.mark.parametrize(
    "time",
    [
        xr.date_range("2000", periods=100, calendar="360_day", use_cftime=True),
        [f"week ${i}$" for i in range(100)],
        pd.to_timedelta(np.arange(100), "s"),
    ],
    ids=["cftime", "text", "spans"],
)
def test_any_time_axis_with_or_without_changes(time, size):
    data = xr.DataArray(stepped(p=3, size=size), {"time": time, "s": list("abc")}, ("time", "s"))
    result = data.buhda.detect()
    assert result.buhda.plot(data).get_title("left") == ("1 change" if size else "No changes")
    assert len(result.buhda.plot_map().get_xticklabels()) == 3
    assert len(data[:, 0].buhda.detect().buhda.plot(data[:, 0]).lines[0].get_ydata()) == 100


def test_the_summary_shows_the_changes_that_the_map_has(buhda, monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    buhda_dask.simulate("forest", shape=(92, 48, 48)).to_netcdf("in.nc")
    flags = "--each", "--season", "year", "--direction", "down", "--min-pixels", 5
    assert buhda("detect", "in.nc", *flags, "-o", "r.gpkg", "--plot", "r.png").code == 0
    axes = {ax.get_title("left"): ax for ax in saved[0].axes}
    assert any(isinstance(one, LineCollection) for one in axes["Date of largest fall"].collections)
