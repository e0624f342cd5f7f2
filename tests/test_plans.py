"""Every plan gives the same positions, and reads the store as seldom as it says."""

import logging
import re
from types import SimpleNamespace

import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr

import buhda_dask
from benchmarks.stores import most_reads, opened
from buhda_dask.engine.plan import Needs, Resources, make_plan
from buhda_dask.engine.stash import Stash, Storage

from .helpers import CHANGES, noise, positions, slow, small_blocks, wait_until

LAYOUTS = {
    "whole series": {"chunks": (80, 12, 16)},
    "one image a chunk": {"chunks": (1, 48, 64)},
    "tiny chunks": {"chunks": (20, 6, 8)},
    "shards": {"chunks": (40, 12, 16), "shards": (80, 24, 64)},
}
TINY = {"buhda.memory-limit": "12MB"}


def write(cube, path, layout):
    cube.to_zarr(path, encoding={"values": LAYOUTS[layout]}, consolidated=False)
    return path


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("method", ["robust", slow("paper")])
def test_tiny_memory_changes_nothing_and_reads_once(cube, layout, method, tmp_path, caplog):
    path, log = write(cube, tmp_path / "cube.zarr", layout), tmp_path / "reads"
    with small_blocks(**TINY), caplog.at_level(logging.INFO, "buhda_dask"):
        result = opened(path, log).buhda.detect(method=method, scratch=tmp_path / "scratch")
    assert ("in memory: 0 B" in caplog.text) == (method == "paper")  # which alone keeps its sums
    assert "transposed" in caplog.text or layout != "one image a chunk"
    indexes = 8 if layout == "shards" else 1  # a shard's index is read with each of its chunks
    assert most_reads(log) <= 2 * indexes - (indexes == 1)
    once = most_reads(log)
    result.to_zarr(tmp_path / "result.zarr", consolidated=False)
    assert most_reads(log) == 2 * once
    xr.testing.assert_allclose(
        buhda_dask.open_result(tmp_path / "result.zarr"), cube.buhda.detect(method=method)
    )
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("layout", ["whole series", slow("one image a chunk")])
def test_on_a_cluster(cube, layout, client, tmp_path):
    path, log = write(cube, tmp_path / "cube.zarr", layout), tmp_path / "reads"
    with small_blocks():
        result = opened(path, log).buhda.detect()
    assert most_reads(log) == 1
    result.to_zarr(tmp_path / "result.zarr", consolidated=False)
    assert most_reads(log) == 2
    expected = cube.buhda.detect()
    xr.testing.assert_allclose(buhda_dask.open_result(tmp_path / "result.zarr"), expected)
    xr.testing.assert_allclose(result.jump.compute(scheduler="threads"), expected.jump)


def test_maps_computed_at_once_share_their_scratch_and_then_free_it(cube, client, tmp_path):
    with small_blocks():
        result = cube.chunk(time=4).persist().buhda.detect(scratch=tmp_path)
    assert not list(tmp_path.iterdir())
    maps = [result.jump.persist(), result.scale[:9].persist()]
    expected = cube.buhda.detect()
    xr.testing.assert_allclose(maps[0].compute(), expected.jump)
    xr.testing.assert_allclose(maps[1].compute(), expected.scale[:9])
    wait_until(lambda: not list(tmp_path.iterdir()), 20)


@pytest.mark.slow
def test_transposing_where_no_folder_is_shared(cube, client, monkeypatch, caplog):
    monkeypatch.setattr("buhda_dask.engine.workers.Workers._shared_folder", lambda *_: None)
    with small_blocks(), caplog.at_level(logging.INFO, "buhda_dask"):
        result = cube.chunk(time=1).buhda.detect().compute()
    assert "transposed (scratch)" in caplog.text
    xr.testing.assert_allclose(result, cube.buhda.detect())


def test_scratch_is_freed_after_an_error(cube, tmp_path):
    path, scratch = write(cube, tmp_path / "cube.zarr", "one image a chunk"), tmp_path / "scratch"
    (path / "values/c/61/0/0").write_bytes(b"broken")
    with small_blocks(**TINY), pytest.raises(buhda_dask.RunError, match="time 61:62, y 0:48"):
        opened(path).buhda.detect(scratch=scratch)
    assert not list(scratch.iterdir())


def test_scratch_files_are_closed(cube, tmp_path):
    with small_blocks(**TINY):
        result = cube.chunk(time=1).buhda.detect(scratch=tmp_path).compute()
    assert result.position.values.tolist() == CHANGES
    assert not list(tmp_path.iterdir())
    assert not [m.path for m in psutil.Process().memory_maps() if str(tmp_path) in m.path]


def passes(caplog, values, **options):
    caplog.clear()
    with caplog.at_level(logging.INFO, "buhda_dask"):
        found = positions(values, **options)
    return len(found), len(re.findall(r"pass \d+", caplog.text))


@pytest.mark.parametrize("method", ["robust", "paper"])
@pytest.mark.slow
def test_passes_do_not_grow_with_the_changes(caplog, method):
    few, many = (
        passes(
            caplog,
            buhda_dask.simulate(shape=(2000, 30), changes=range(k, 2000, k), share=1),
            method=method,
        )
        for k in (500, 20)
    )
    assert many[0] >= 99
    assert many[1] <= few[1] + 15 if method == "paper" else many[1] == few[1] == 2  # with the maps


@pytest.mark.slow
def test_a_long_panel():
    truth = list(range(1000, 100_000, 1000))
    found = positions(buhda_dask.simulate(shape=(100_000, 4), changes=truth, size=3, share=1))
    assert len(found) == len(truth)
    assert np.abs(np.subtract(found, truth)).max() <= 1


def test_what_cannot_fit_is_refused_with_the_numbers(client):
    with pytest.raises(ValueError, match=r"one chunk of the input \(300 × 3,000,000\) is 6.71 GiB"):
        buhda_dask.detect(da.zeros((300, 3_000_000), chunks=-1))
    with pytest.raises(ValueError, match=r"needs .* TiB of scratch space .* set scratch"):
        buhda_dask.detect(da.zeros((1000, 10**9), chunks=(-1, 20_000), dtype="f4"), method="paper")
    with pytest.raises(ValueError, match="over the limit of 20,000,000"):
        buhda_dask.detect(da.zeros((20_000_001, 1), chunks=-1, dtype="u1"))


@pytest.mark.parametrize("method", ["robust", "paper"])
def test_tasks_have_readable_names_and_number_as_the_docs_say(client, method):
    def prefixes(dask_scheduler):
        return {name: p.state_counts["memory"] for name, p in dask_scheduler.task_prefixes.items()}

    before = client.run_on_scheduler(prefixes)
    with small_blocks(80 * 24 * 4):
        panel = buhda_dask.simulate(shape=(80, 130 * 24), chunks=(80, 24), size=2)
        assert positions(panel, method=method) == panel.attrs["positions"]
    ran = {k: v - before.get(k, 0) for k, v in client.run_on_scheduler(prefixes).items()}
    assert all("buhda" in name for name, count in ran.items() if count)
    if method == "robust":
        assert 130 <= sum(ran.values()) <= 2.5 * 130  # a read and a summary a block, and their sums
        return
    reading = sum(count for name, count in ran.items() if "prepare" in name or "read" in name)
    assert 130 <= reading <= 2 * 130
    assert 5 * 5 <= ran["buhda-tree"] <= 12 * 6  # passes × bundles of 32 blocks


def test_progress(cube, capsys, monkeypatch):
    cube.buhda.detect()
    assert capsys.readouterr().err == ""
    cube.buhda.detect(progress=True)
    assert "pass 1: summarising" in capsys.readouterr().err
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    cube.buhda.detect(progress=True)
    assert "━" in capsys.readouterr().err


def with_gaps_and_noisy_dates(cube):
    rough = cube.values.copy()
    rough[5::9] += 3 * noise(1, *rough[5::9].shape)
    rough[noise(2, *rough.shape) > 1] = np.nan
    return cube.copy(data=rough)


@pytest.mark.parametrize("options", [{}, {"season": 7}], ids=str)
@pytest.mark.parametrize("settings", [{}, TINY], ids=["ample memory", "little memory"])
def test_gaps_noisy_dates_and_a_season_cost_no_second_read(cube, options, settings, tmp_path):
    cube = with_gaps_and_noisy_dates(cube)
    path, log = write(cube, tmp_path / "cube.zarr", "whole series"), tmp_path / "reads"
    with small_blocks(**settings):
        result = opened(path, log).buhda.detect(**options)
    assert most_reads(log) == 1
    assert result.attrs["noise_noisy_dates"] > 0
    assert result.position.values.tolist() == CHANGES
    xr.testing.assert_allclose(result.compute(), cube.buhda.detect(**options))


def test_whole_series_need_no_scratch(cube, tmp_path, monkeypatch):
    path, log = write(cube, tmp_path / "cube.zarr", "whole series"), tmp_path / "reads"
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=0))
    with small_blocks(**TINY):
        assert positions(opened(path, log), season=7) == CHANGES
    assert most_reads(log) == 1


def test_a_masked_block_while_another_run_has_all_the_memory(cube):
    other = Stash({"sums": np.ones(1000)}, Storage(10**9, None))
    mask = xr.DataArray(np.arange(48) >= 12, dims="y")
    with small_blocks(**TINY):
        assert positions(cube.chunk(y=12), mask=mask, season=7) == CHANGES
    assert other.resident


@pytest.mark.parametrize("workers", [1, 4, 16])
def test_small_chunks_are_joined_but_leave_a_block_for_each_thread(workers):
    have = Resources(workers, workers, 1, 2**30, "scratch", 2**40, 2**30, lambda: None)
    values = da.zeros((100, 1280), chunks=(100, 10), dtype="f4")
    plan = make_plan(values, Needs(4, keeps=False), have, None)
    assert plan.chunks == ((1280 // workers,) * workers,)
