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

from .helpers import CHANGES, ROOT, finish, positions, slow, small_blocks, start, stepped

READS = ("reading", "writing the maps", "maps", "finding the groups", "checking the input")


def computed(log):
    return [stage for stage in re.findall(r"pass \d+: (.*), \d+ block", log) if stage not in READS]


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "paper"}, {"trend": 1}, {"pca": 4}, {"by": {"y": 9}}, {"by": {"y": 40}}],
    ids=str,
)
def test_a_second_run_repeats_no_pass(cube, options, tmp_path, caplog):
    with small_blocks("30kB"):
        first = cube.chunk(y=6).buhda.detect(checkpoint=tmp_path, **options)
    with small_blocks("30kB"), caplog.at_level(logging.INFO, "buhda_dask"):
        second = cube.chunk(x=8).buhda.detect(checkpoint=tmp_path, **options)
    assert "resuming" in caplog.text
    assert computed(caplog.text) == []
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
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < cube.nbytes / 20
    next(tmp_path.glob("pass-*")).write_bytes(b"PK")
    assert positions(cube, checkpoint=tmp_path) == CHANGES


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    fixtures = ROOT / "tests/fixtures/format-1"
    folder = shutil.copytree(fixtures / "checkpoint", tmp_path / "checkpoint")
    panel, before = buhda_dask.open_panel(fixtures / "panel.csv"), set(folder.iterdir())
    assert positions(panel, checkpoint=folder) == [20]
    assert set(folder.iterdir()) >= before
    manifest = json.loads((folder / "checkpoint.json").read_text())
    (folder / "checkpoint.json").write_text(json.dumps(manifest | {"buhda_checkpoint_format": 2}))
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        positions(panel, checkpoint=folder)


@pytest.mark.parametrize("seed", [2, *map(slow, (0, 1, *range(3, 12)))])
def test_the_whole_job_killed_and_run_again(store, buhda, tmp_path, seed):
    """Ten kills, then a SIGTERM and a Ctrl-C."""
    rng, output, folder = np.random.default_rng(seed), tmp_path / "r.zarr", tmp_path / "ck"
    undisturbed = buhda("detect", store, "--json", "--checkpoint", "whole", "-v")
    shutil.rmtree("whole")
    needed = len(computed(undisturbed.err))
    run = ("detect", store, "-o", output, "--overwrite", "--checkpoint", folder, "--json")
    blow = {10: signal.SIGTERM, 11: signal.SIGINT}.get(seed, signal.SIGKILL)
    last = needed + 2 if seed % 3 == 0 else rng.integers(1, needed if seed < 10 else 5)
    job = start(*run, *(("--workers", 2) if seed == 1 else ()), DASK_BUHDA__BLOCK_SIZE="20kB")
    next(line for line in job.stderr if f"pass {last}:" in line)
    time.sleep(rng.uniform(0, 0.5 if last > needed else 0.003))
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
    assert finished >= min(last - 2, needed)
    again = buhda(*run, "-v")
    assert again.positions == undisturbed.positions
    assert len(computed(again.err)) == needed - finished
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
