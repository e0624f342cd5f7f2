"""No job destroys a result, or reports one that is not where it was asked for."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from distributed import Client

import buhda_dask

from .helpers import CHANGES, ROOT, noise, wait_until
from .nodes import with_own_folders


@pytest.mark.slow
def test_a_finished_job_that_dask_runs_again_writes_nothing(cube, store, nodes, buhda):
    first = nodes.worker()
    with Client(nodes.address):
        future = buhda_dask.submit(store, output="r.zarr")
        future.result()
        assert buhda("detect", store, "-o", "r.zarr", "--overwrite", "--max-changes", 1).code == 0
        nodes.kill(first)
        wait_until(lambda: future.status != "finished")
        nodes.worker()
        assert future.result().position.values.tolist() == CHANGES
    assert buhda_dask.open_result("r.zarr").sizes["change"] == 1


@pytest.mark.slow
def test_detaching_to_a_folder_that_the_worker_does_not_share(store, nodes, buhda, tmp_path):
    nodes.worker(own=[tmp_path / "out"])
    run = ("detect", store, "--scheduler", nodes.address, "--detach")
    buhda(*run, "-o", "out/r.nc").refused("out/r.nc", "share")
    buhda(*run, "-o", "r.nc", "--plot", "out/r.png").refused("out/r.png", "share")
    assert not list((tmp_path / "out.own").iterdir())


def test_a_mount_point_is_refused_before_any_work(store, tmp_path):
    output = tmp_path / "r.zarr"
    command = [sys.executable, "-m", "buhda_dask", "detect", store, "-o", output]
    ran = subprocess.run(
        with_own_folders(command, [output]), cwd=ROOT, capture_output=True, text=True
    )
    assert (ran.returncode, "pass 1" in ran.stderr, "Traceback" in ran.stderr) == (2, False, False)
    assert "mount point" in ran.stderr.splitlines()[-1]


@pytest.mark.parametrize("chunks", [(-1, 50), (30, 50), (-1, 1)])
@pytest.mark.parametrize("cut", [np.s_[1:], np.s_[:, 1:], np.s_[:1]])
def test_a_chunk_of_another_shape_than_declared_is_refused(chunks, cut):
    lazy = da.from_array(noise(0, 60, 100), chunks).map_blocks(lambda x: x[cut], dtype=float)
    with pytest.raises(buhda_dask.InputError, match="declares"):
        buhda_dask.detect(lazy, trend=1)


def test_a_mask_of_another_shape_than_declared_is_refused():
    mask = da.ones(100, chunks=50, dtype=bool).map_blocks(lambda x: x[:1], dtype=bool)
    with pytest.raises(ValueError, match="shape"):
        buhda_dask.detect(da.from_array(noise(0, 60, 100), (-1, 50)), mask=mask)


@pytest.mark.slow
def test_several_netcdf_jobs_on_one_worker(cube, nodes, tmp_path):
    for t in range(0, 80, 4):
        cube[t : t + 4].to_netcdf(tmp_path / f"in-{t}.nc", encoding={"values": {"zlib": True}})
    worker = nodes.worker(threads=3)
    with Client(nodes.address):
        outputs = [tmp_path / f"r{job}.nc" for job in range(3)]
        for job in [buhda_dask.submit(tmp_path / "in-*.nc", output=path) for path in outputs]:
            job.result()
    assert worker.poll() is None
    for path in outputs:
        assert buhda_dask.open_result(path).position.values.tolist() == CHANGES


def test_a_netcdf_file_that_is_replaced_is_not_read_as_the_old_one(cube, tmp_path):
    cube.to_netcdf(tmp_path / "in.nc")
    panel = buhda_dask.open_panel(tmp_path / "in.nc")
    cube[:, :40].to_netcdf(tmp_path / "in.nc")
    with pytest.raises(buhda_dask.RunError, match="has changed since"):
        panel.buhda.detect()
