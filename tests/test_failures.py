"""Faults of disks, stores and schedulers."""

import json
import os
import socket
import subprocess
import time

import dask
import pytest
import xarray as xr
import zarr
from distributed import Future

import buhda_dask
from buhda_dask.engine.cluster import Cluster
from buhda_dask.engine.progress import Progress
from buhda_dask.io.places import Place
from buhda_dask.jobs.status import Claim

from .helpers import CHANGES, finish, positions, start, wait_until


def test_a_read_that_fails_once_is_retried(store, client, tmp_path):
    chunk, hidden = store / "values/c/0/1/1", tmp_path / "hidden"
    chunk.rename(hidden)
    chunk.write_bytes(b"not yet")

    class Mending(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            value = await super().get(key, prototype, byte_range)
            if key.endswith("c/0/1/1") and hidden.exists():
                hidden.rename(chunk)
            return value

    source = Mending(zarr.storage.LocalStore(store, read_only=True))
    assert positions(xr.open_zarr(source, consolidated=False)["values"]) == CHANGES
    assert not hidden.exists()


def test_a_corrupt_chunk_is_named_and_the_earlier_output_stays(store, buhda, cluster):
    assert buhda("detect", store, "-o", "r.zarr").code == 0
    (store / "values/c/0/2/1").write_bytes(b"broken")
    run = ("detect", store, "-o", "r.zarr", "--overwrite", "--scheduler", cluster.scheduler_address)
    buhda(*run).refused("cannot read the chunk at time 0:80, y", "cube.zarr", code=1)
    assert buhda_dask.open_result("r.zarr").position.values.tolist() == CHANGES
    status = buhda("status", "r.zarr")
    assert (status.code, status.out[:29]) == (1, "failed: cannot read the chunk")
    assert "earlier result" in status.out


def test_a_corrupt_chunk_behind_a_computation_is_named(store):
    (store / "values/c/0/2/1").write_bytes(b"broken")
    cube = xr.open_zarr(store, consolidated=False)["values"]
    with pytest.raises(buhda_dask.RunError, match=r"chunk number \(0, 2, 1\)"):
        buhda_dask.detect(cube - cube.mean(["y", "x"]))


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=600k", "none", disk]).returncode:
        pytest.skip("a small disk cannot be mounted without root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_full_disk(store, small_disk, buhda, name):
    output = small_disk / name
    assert buhda("detect", store, "-o", output).code == 0
    room = os.statvfs(small_disk)
    (small_disk / "filler").write_bytes(bytes(room.f_bavail * room.f_frsize - 30_000))
    buhda("detect", store, "-o", output, "--overwrite").refused(f"cannot write {output}", code=1)
    assert buhda_dask.open_result(output).scale.notnull().all()
    with dask.config.set({"buhda.memory-limit": "20MB"}):
        ran = buhda("detect", store, "--method", "paper", "--scratch", small_disk)
    ran.refused("of scratch space", str(small_disk))


def test_an_unwritable_output_is_found_before_any_read(store, buhda, tmp_path):
    (tmp_path / "file").touch()
    ran = buhda("detect", store, "-o", "file/r.zarr")
    ran.refused("cannot write", "file/r.zarr")
    assert "pass" not in ran.err


def test_an_output_lost_in_the_swap_is_put_back(store, buhda, tmp_path):
    assert buhda("detect", store, "-o", "r.zarr").code == 0
    (tmp_path / "r.zarr.partial").mkdir()
    os.rename("r.zarr", "r.zarr.partial/previous")
    (store / "values/c/0/2/1").write_bytes(b"broken")
    assert buhda("detect", store, "-o", "r.zarr", "--overwrite").code == 1
    assert buhda("show", "r.zarr", "--json").positions == CHANGES


def test_two_jobs_aimed_at_one_output(store, buhda, tmp_path):
    first = Claim(Place.of("r.zarr"), "first")
    assert buhda("status", "r.zarr").out.startswith("running")
    buhda("detect", store, "-o", "r.zarr", "--overwrite").refused("another job")
    first.release()
    jobs = [start("detect", store, "-o", tmp_path / "r.zarr", "--max-changes", k) for k in (1, 2)]
    codes = [finish(job).code for job in jobs]
    assert sorted(codes) == [0, 2]
    assert buhda_dask.open_result("r.zarr").jump.shape[0] == 1 + codes.index(0)


def test_a_driver_on_another_machine_is_judged_by_its_heartbeat(store, buhda, tmp_path):
    with dask.config.set({"buhda.heartbeat": 0.5}):
        claim = Claim(Place.of("r.zarr"), "far")
    with pytest.raises(KeyboardInterrupt), claim:
        raise KeyboardInterrupt
    file = tmp_path / "r.zarr.status.json"
    record = json.loads(file.read_text()) | {"state": "running", "machine": "node7"}
    file.write_text(json.dumps(record | {"heartbeat": time.time() + 60}))
    assert buhda("status", "r.zarr").out.startswith("running")
    file.write_text(json.dumps(record | {"heartbeat": time.time() - 60}))
    assert buhda("status", "r.zarr").out.startswith("failed: the driver died")
    assert buhda("detect", store, "-o", "r.zarr", "--json").positions == CHANGES


def test_an_unreachable_scheduler(store, buhda):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        buhda("detect", store, "--scheduler", address, "--wait", 1).refused(address, "1 s", code=1)
    buhda("detect", store, "--scheduler-file", "s.json", "--wait", 0).refused("s.json", code=1)


def test_a_task_that_fails_as_a_wait_runs_out_gives_its_own_error(client, monkeypatch):
    def late(future, timeout):
        monkeypatch.undo()
        wait_until(future.done)
        raise TimeoutError

    monkeypatch.setattr(Future, "exception", late)
    with pytest.raises(ZeroDivisionError):
        Cluster(Progress(), client).finish(dask.delayed(divmod)(1, 0))
