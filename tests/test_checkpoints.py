import json
import logging
import os
import re
import shutil
import signal
import time

import numpy as np
import pytest
import xarray as xr

import buhda_dask
from buhda_dask.jobs import checkpoint
from buhda_dask.summary import reading

from .helpers import (
    CHANGES,
    ROOT,
    finish,
    positions,
    slow,
    small_blocks,
    start,
    stepped,
    wait_until,
)

READS = (
    "reading",
    "summarising",
    "writing the maps",
    "maps",
    "finding the groups",
    "checking the input",
)


def computed(log):
    return [stage for stage in re.findall(r"pass \d+: (.*), \d+ block", log) if stage not in READS]


@pytest.fixture
def summarised(monkeypatch):
    """The number of series in each block that is summarised."""
    widths, summarise = [], reading.summaries_of

    def counting(block, recipes):
        widths.append(len(block.indices))
        return summarise(block, recipes)

    monkeypatch.setattr(reading, "summaries_of", counting)
    return widths


def test_partial_sums_serve_under_another_chunking(cube, tmp_path, summarised):
    with small_blocks("30kB"):
        whole = cube.chunk(y=6).buhda.detect(checkpoint=tmp_path)
        parts = sorted(tmp_path.glob("pass-*"))
        for part in parts[::2]:
            part.unlink()
        summarised.clear()
        resumed = cube.chunk(x=8).buhda.detect(checkpoint=tmp_path)
    assert len(parts) > 4
    assert 0.3 < sum(summarised) / cube[0].size < 0.7
    xr.testing.assert_allclose(resumed, whole)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "paper"},
        slow({"trend": 1}),
        slow({"pca": 4}),
        {"by": {"y": 9}},
        slow({"by": {"y": 40}}),
    ],
    ids=str,
)
def test_a_second_run_repeats_no_work(cube, options, tmp_path, caplog, summarised):
    with small_blocks("30kB"):
        first = cube.chunk(y=6).buhda.detect(checkpoint=tmp_path, **options)
    summarised.clear()
    with small_blocks("30kB"), caplog.at_level(logging.INFO, "buhda_dask"):
        second = cube.chunk(x=8).buhda.detect(checkpoint=tmp_path, **options)
    assert "resuming" in caplog.text
    assert computed(caplog.text) == []
    assert sum(summarised) == options.get("pca", 0)
    xr.testing.assert_allclose(first, second)
    xr.testing.assert_allclose(first, cube.buhda.detect(**options))


def test_other_data_or_options_are_refused(cube, store, buhda):
    run = ("detect", store, "--checkpoint", "ck", "--json")
    assert buhda(*run).positions == CHANGES
    buhda(*run, "--alpha", 0.01, "--trend", 1).refused("other options", "alpha", "trend")
    cube[70, 40, 60] += 1e-3
    cube.to_zarr(store, mode="w", consolidated=False)
    buhda(*run).refused("other data")
    later = cube[:2].assign_coords(time=cube.time[:2] + np.timedelta64(99, "D"))
    later.to_zarr(store, append_dim="time", consolidated=False)
    buhda(*run).refused("another shape")
    buhda("detect", store, "--checkpoint", store).refused("not a checkpoint")


def test_a_damaged_pass_is_repeated(cube, tmp_path):
    assert positions(cube, checkpoint=tmp_path) == CHANGES
    next(tmp_path.glob("pass-*")).write_bytes(b"PK")
    assert positions(cube, checkpoint=tmp_path) == CHANGES


def test_a_checkpoint_of_format_1_starts_afresh(tmp_path, caplog):
    fixtures = ROOT / "tests/fixtures/format-1"
    folder = shutil.copytree(fixtures / "checkpoint", tmp_path / "checkpoint")
    panel, old = buhda_dask.open_panel(fixtures / "panel.csv"), set(folder.glob("pass-*"))
    with caplog.at_level(logging.INFO, "buhda_dask"):
        assert positions(panel, checkpoint=folder) == positions(panel) != []
    assert "starts afresh" in caplog.text
    assert len(old) == 17
    assert not old & set(folder.iterdir())
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"buhda_checkpoint_format": 3}))
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        positions(panel, checkpoint=folder)


@pytest.mark.parametrize("seed", [2, *map(slow, (0, 1, *range(3, 12)))])
def test_the_whole_job_killed_and_run_again(store, buhda, tmp_path, seed):
    """Ten kills, then a SIGTERM and a Ctrl-C."""
    rng, output, folder = np.random.default_rng(seed), tmp_path / "r.zarr", tmp_path / "ck"
    undisturbed = buhda("detect", store, "--json")
    run = ("detect", store, "-o", output, "--overwrite", "--checkpoint", folder, "--json")
    blow = {10: signal.SIGTERM, 11: signal.SIGINT}.get(seed, signal.SIGKILL)
    job = start(*run, *(("--workers", 2) if seed == 1 else ()), DASK_BUHDA__BLOCK_SIZE="20kB")
    if seed % 3 == 0:
        next(line for line in job.stderr if "pass 2:" in line)
        time.sleep(rng.uniform(0, 0.5))
    else:
        wanted = rng.integers(1, 5)
        wait_until(lambda: len(list(folder.glob("pass-*.npz"))) >= wanted)
    os.killpg(job.pid, blow)
    ran = finish(job)

    if output.exists():
        assert buhda_dask.open_result(output).scale.notnull().all()
    else:
        reason = "the driver died" if blow == signal.SIGKILL else "interrupted"
        assert buhda("status", output).out.startswith(f"failed: {reason}")
    if blow != signal.SIGKILL:
        assert (ran.code, "Traceback" in ran.err) == (1, False), ran.err
    finished = len(list(folder.glob("pass-*.npz")))
    again = buhda(*run, "-v")
    assert again.positions == undisturbed.positions
    assert f"the checkpoint holds {finished} partial sums" in again.err
    assert {path.name for path in tmp_path.iterdir()} == {"cube.zarr", "r.zarr", "ck"}


@pytest.mark.parametrize("on_cluster", [False, slow(True)])
def test_groups_are_kept_as_they_finish(on_cluster, tmp_path, caplog, monkeypatch, request):
    if on_cluster:
        request.getfixturevalue("client")
    panel, written = xr.DataArray(stepped(n=60, p=400), dims=("time", "x")).chunk(x=20), []
    add_part = checkpoint._Checkpoint.add_part

    def dies_halfway(journal, name, part):
        if len(written) == 10:
            raise KeyboardInterrupt
        written.append(add_part(journal, name, part))

    with small_blocks("10kB"), caplog.at_level(logging.INFO, "buhda_dask"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(checkpoint._Checkpoint, "add_part", dies_halfway)
            panel.buhda.detect(by={"x": 10}, checkpoint=tmp_path)
        resumed = panel.buhda.detect(by={"x": 10}, checkpoint=tmp_path)
    assert re.findall(r"segmenting (\d+) groups", caplog.text) == ["40", "20"]
    xr.testing.assert_allclose(resumed.compute(), panel.compute().buhda.detect(by={"x": 10}))
