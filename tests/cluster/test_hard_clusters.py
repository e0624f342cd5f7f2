"""Clusters that grow from nothing, share nothing, pause and freeze."""

import asyncio
import logging
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, system
from distributed.core import Status

import buhda_dask
from buhda_dask.engine.stash import Storage
from buhda_dask.engine.transposing import Files, transposed
from buhda_dask.engine.workers import Workers

from ..helpers import CHANGES, ROOT, positions, small_blocks, wait_until
from ..nodes import Nodes

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


@pytest.fixture
def at_pass(caplog):
    """Calls a function once, as a pass begins."""
    logger, waiting = logging.getLogger("buhda_dask"), {}

    def look(record):
        waiting.pop(record.getMessage().partition(":")[0], lambda: None)()
        return True

    logger.addFilter(look)
    with caplog.at_level(logging.INFO, "buhda_dask"):
        yield lambda number, action: waiting.update({f"pass {number}": action})
    logger.removeFilter(look)
    assert not waiting


def test_an_adaptive_cluster_starts_from_zero(cube):
    with LocalCluster(n_workers=0, threads_per_worker=1, **LOCAL) as cluster, Client(cluster):
        cluster.adapt(minimum=0, maximum=1)
        assert positions(cube.chunk(y=12)) == CHANGES


def test_images_are_transposed_between_nodes_that_share_no_folder(cube, nodes, at_pass):
    nodes.worker("1GB")
    with Client(nodes.address) as client, small_blocks():
        client.wait_for_workers(1)
        own = [nodes.folder / "local"]
        at_pass(1, lambda: (nodes.worker("1GB", own=own), client.wait_for_workers(2)))
        expected = cube.buhda.detect()
        xr.testing.assert_allclose(cube.chunk(time=1).buhda.detect().compute(), expected)
        assert Workers(client).resources(None).find_shared_folder() is None
        xr.testing.assert_allclose(cube.chunk(time=1).buhda.detect().compute(), expected)
        wait_until(lambda: not list(nodes.folder.rglob("buhda-*")), 20)


def _spill_everything(dask_worker):
    while dask_worker.data.fast:
        dask_worker.data.evict()


def test_staged_images_outlive_any_one_copy_of_their_list(cube, nodes):
    """Dask may spill or drop the list of a node's files while another node still reads them."""
    for name in ("one", "other"):
        nodes.worker(own=[nodes.folder / name], local=name)
    with Client(nodes.address) as client, small_blocks():
        client.wait_for_workers(2)
        images = cube.chunk(time=1).data
        blocks = transposed(images, ((80,), (24, 24), (64,)), Files(None, Storage(0, None)))
        (key,) = (key for key in blocks.dask if isinstance(key, str) and "stage" in key)
        (staged,) = client.get(blocks.dask, [key], sync=False)
        for worker in [*client.nthreads()] * 2:
            client.submit(id, staged, workers=[worker], pure=False).result()
            client.run(_spill_everything)
        for worker in client.nthreads():
            assert (client.compute(blocks, workers=[worker]).result() == cube.values).all()
        del staged
        wait_until(lambda: not list(nodes.folder.rglob("buhda-*")), 20)


def test_a_disk_that_two_hosts_share_counts_once(nodes):
    nodes.worker(host="localhost"), nodes.worker(host="localhost.localdomain")
    with Client(nodes.address) as client:
        client.wait_for_workers(2)
        free = Workers(client).resources(None).free_scratch
    assert free == pytest.approx(shutil.disk_usage(nodes.folder).free, rel=0.1)


FEW_DESCRIPTORS = """
import resource, dask, buhda_dask
data = buhda_dask.simulate(shape=(80, 1280, 64), changes=[40]).chunk(y=1)
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
settings = {"num_workers": 64, "buhda.block-size": "20kB", "buhda.memory-limit": "400MB"}
with dask.config.set(settings):
    print(data.buhda.detect().position.values)
"""


def test_64_threads_in_scratch_stay_within_1024_descriptors():
    ran = subprocess.run([sys.executable, "-c", FEW_DESCRIPTORS], cwd=ROOT, capture_output=True)
    assert ran.stdout.strip() == b"[40]", ran.stderr.decode()


def _pause(dask_worker):
    dask_worker.memory_manager.memory_pause_fraction = False  # or it would resume at once
    dask_worker.status = Status.paused


def test_a_paused_worker_and_a_frozen_scheduler_do_not_hang_a_run(cube, nodes, at_pass):
    nodes.worker("0"), nodes.worker("0")
    with Client(nodes.address) as client, small_blocks():
        client.wait_for_workers(2)
        have = Workers(client).resources(None)
        limit = next(iter(client.run(lambda: system.MEMORY_LIMIT).values()))
        assert have.memory == limit // 2
        at_pass(1, lambda: client.run(_pause, workers=list(client.nthreads())[:1]))
        assert positions(cube.chunk(y=12)) == CHANGES
        at_pass(1, lambda: nodes.scheduler.send_signal(signal.SIGSTOP))
        with (
            dask.config.set({"buhda.worker-timeout": "1s"}),
            pytest.raises(buhda_dask.RunError, match="did not answer"),
        ):
            positions(cube.chunk(y=12))
        nodes.scheduler.send_signal(signal.SIGCONT)


def test_a_scheduler_without_the_package_is_named(cube, tmp_path):
    (tmp_path / "buhda_dask.py").write_text("raise ImportError('absent')")
    nodes = Nodes(tmp_path, PYTHONPATH=str(tmp_path))
    try:
        nodes.folder = tmp_path / "worker"
        nodes.folder.mkdir()
        nodes.worker()
        with Client(nodes.address), pytest.raises(buhda_dask.RunError, match="the scheduler has"):
            positions(cube.chunk(y=12))
    finally:
        nodes.close()


def test_an_asynchronous_client_is_named(cube):
    async def submit():
        async with (
            LocalCluster(n_workers=0, asynchronous=True, **LOCAL) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            buhda_dask.submit(cube.chunk(y=12), client=client)

    with pytest.raises(buhda_dask.InputError, match="asynchronous"):
        asyncio.run(submit())


def test_a_worker_retires_with_more_pieces_of_groups_than_another_has_memory():
    panel = buhda_dask.simulate(shape=(300, 2**20), changes=[100], chunks=(300, 2**14))
    labels = xr.DataArray(np.arange(2**20) % 32, dims=panel.dims[1])  # each is in every chunk
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **LOCAL) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        (leaves, stays), pids = client.nthreads(), client.run(os.getpid)
        running = thread.submit(panel.buhda.detect, by=labels)
        tasks = cluster.scheduler.tasks

        def most_are_cut():
            picked = [t.state == "memory" for key, t in list(tasks.items()) if "pick" in str(key)]
            time.sleep(0.1)
            return running.done() or np.mean(picked or 0) > 0.8

        wait_until(most_are_cut, 300)
        assert list(client.retire_workers([leaves])) == [leaves]
        assert (running.result().position == 100).sum() == 32
        assert client.run(os.getpid)[stays] == pids[stays]
