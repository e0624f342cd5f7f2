"""Real worker processes, lost, added and retired."""

import gc
import json
import logging
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster, SchedulerPlugin, Security

import buhda_dask
from benchmarks.stores import most_reads, opened
from buhda_dask.engine.stash import Storage
from buhda_dask.jobs.connect import local_cluster

from .helpers import CHANGES, finish, positions, slow, small_blocks, start, wait_until

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


class Assassin(SchedulerPlugin):
    """Kills the worker that is first to finish a task of one kind."""

    name = "assassin"

    def __init__(self, kind, pids):
        self.kind, self.pids, self.struck = kind, pids, False

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        if not self.struck and finish == "memory" and self.kind in str(key) and worker in self.pids:
            self.struck = True
            os.kill(self.pids[worker], signal.SIGKILL)


@pytest.mark.parametrize("kind", ["buhda-summarising", slow("buhda-sum-"), slow("maps")])
def test_a_worker_killed(cube, store, client, cluster, buhda, kind):
    client.register_plugin(Assassin(kind, client.run(os.getpid)))
    with small_blocks("20kB"):
        ran = buhda(
            "detect", store, "-o", "r.zarr", "--json", "--scheduler", cluster.scheduler_address
        )
    assert cluster.scheduler.plugins.pop("assassin").struck
    assert ran.positions == CHANGES
    assert (
        abs(buhda_dask.open_result("r.zarr").jump - cube.buhda.detect().jump).max(skipna=False)
        < 1e-9
    )


@pytest.mark.slow
def test_a_worker_killed_between_the_papers_passes(cube, store, client, cluster):
    client.register_plugin(Assassin("buhda-tree", client.run(os.getpid)))
    with small_blocks("20kB"):
        result = buhda_dask.open_panel(store).buhda.detect(method="paper")
    assert cluster.scheduler.plugins.pop("assassin").struck
    xr.testing.assert_allclose(result.compute().l2, cube.buhda.detect(method="paper").l2)


@pytest.mark.parametrize("in_scratch", [False, True])
@pytest.mark.slow
def test_workers_added_and_retired(cube, store, in_scratch, tmp_path, caplog, monkeypatch):
    log = tmp_path / "reads"
    if in_scratch:
        monkeypatch.setattr("buhda_dask.engine.plan.Storage", lambda _, *rest: Storage(0, *rest))
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        (first,) = client.nthreads()

        def meddle(record):
            if record.getMessage().startswith("pass 3:"):
                cluster.scale(2)
                client.wait_for_workers(2)
            elif record.getMessage().startswith("pass 6:"):
                client.retire_workers([first])
            return True

        monkeypatch.setattr(logging.getLogger("buhda_dask"), "filters", [meddle])
        with caplog.at_level(logging.INFO, "buhda_dask"), small_blocks():
            result = opened(store, log).buhda.detect(method="paper")
        assert first not in client.nthreads()
    assert most_reads(log) == 1 + in_scratch
    xr.testing.assert_allclose(result.linf, (expected := cube.buhda.detect(method="paper")).linf)
    assert result.position.values.tolist() == expected.position.values.tolist()
    assert result.position.values.tolist() == pytest.approx(CHANGES, abs=1)


def open_scratch_files():
    gc.collect()
    names = (os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd"))
    return [name for name in names if "/spill/" in name]


@pytest.mark.slow
def test_twenty_in_a_row_leave_nothing_and_two_at_once_agree(
    store, client, cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr("buhda_dask.engine.plan._PROCESS_BYTES", 1290 * 10**6)  # all to scratch
    panel, scratch = buhda_dask.open_panel(store), tmp_path / "spill"
    for _ in range(20):
        assert positions(panel, scratch=scratch) == CHANGES
    with ThreadPoolExecutor(2) as threads:
        both = threads.map(lambda data: positions(data, scratch=scratch), [panel, panel[10:]])
    assert list(both) == [CHANGES, [k - 10 for k in CHANGES]]
    wait_until(lambda: not cluster.scheduler.tasks)
    wait_until(lambda: not any(client.run(lambda dask_worker: len(dask_worker.data)).values()))
    wait_until(lambda: not any(client.run(open_scratch_files).values()))
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_no_workers_and_a_lost_scheduler(store, buhda):
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        joining = ("detect", store, "--scheduler", cluster.scheduler_address)
        buhda(*joining, "--wait", 0.5).refused("no workers for 0.5 s", code=1)
        job = start(*joining, DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="2s")
        next(line for line in job.stderr if "waiting" in line)
    finish(job).refused("scheduler", code=1)


def test_workers_of_another_version(store, client, buhda, cluster):
    def pretend(version):
        import buhda_dask._version

        buhda_dask._version.__version__ = version

    client.run(pretend, "0.0.1")
    try:
        ran = buhda("detect", store, "--scheduler", cluster.scheduler_address)
    finally:
        client.run(pretend, buhda_dask.__version__)
    ran.refused("version 0.0.1", code=1)


@pytest.mark.slow
def test_joining_by_file_and_by_configuration_with_tls(store, buhda, cluster, client, tmp_path):
    # As a scheduler writes it. A client would add the workers' metrics, which JSON cannot hold.
    (tmp_path / "s.json").write_text(json.dumps(cluster.scheduler.identity(n_workers=0)))
    assert "2 workers" in buhda("detect", store, "--scheduler-file", "s.json", "--dry-run").out
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    with LocalCluster(n_workers=1, security=security, protocol="tls", **LOOPBACK) as secured:
        tls = {"ca-file": "cert.pem", "client.cert": "cert.pem", "client.key": "key.pem"}
        settings = {f"distributed.comm.tls.{name}": str(tmp_path / f) for name, f in tls.items()}
        with dask.config.set(settings | {"scheduler-address": secured.scheduler_address}):
            ran = buhda("detect", store, "--json", "-v")
    assert ran.positions == CHANGES
    assert "1 worker," in ran.err


def test_a_local_cluster_listens_on_loopback_alone():
    def listening():
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return {c.laddr for p in processes for c in p.net_connections() if c.status == "LISTEN"}

    before = listening()
    with local_cluster(1, None, None):
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}


@pytest.mark.slow
def test_detach_with_one_thread_and_no_client(store, buhda, tmp_path):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster:
        output = tmp_path / "r.zarr"
        job = start(
            "detect", store, "-o", output, "--detach", "--scheduler", cluster.scheduler_address
        )
        assert "started" in job.stderr.readline()
        job.kill()
        finish(job)
        wait_until(lambda: not buhda("status", output).out.startswith("running"))
        assert buhda("show", output, "--json").positions == CHANGES
        wait_until(lambda: not cluster.scheduler.tasks)


@pytest.mark.slow
def test_the_drivers_worker_killed(store, cluster, client, buhda, tmp_path):
    client.register_plugin(Assassin("buhda-summarising", {}))
    assassin, pids = cluster.scheduler.plugins["assassin"], client.run(os.getpid)
    with small_blocks("40kB"), Client(cluster) as leaving:
        future = buhda_dask.submit(store, output="r.zarr", checkpoint="ck", client=leaving)
        assassin.pids = dict.fromkeys(
            pids, pids[cluster.scheduler.tasks[future.key].processing_on.address]
        )
    wait_until(lambda: not buhda("status", "r.zarr").out.startswith("running"))
    assert cluster.scheduler.plugins.pop("assassin").struck
    assert buhda("show", "r.zarr", "--json").positions == CHANGES


def test_submit(cube, store, client, buhda):
    for data in (cube, cube.chunk(y=12).persist()):
        result = buhda_dask.submit(data, max_changes=2).result()
        assert result.position.values.tolist() == positions(cube, max_changes=2)
        assert result.scale.notnull().all()
    assert not client.list_datasets()
    with pytest.raises(ValueError, match="rho must"):
        buhda_dask.submit(cube, rho=3)
    cube.to_netcdf("input.nc")
    with pytest.raises(FileExistsError, match="could be the input"):
        buhda_dask.submit(2 * buhda_dask.open_panel("input.nc"), output="input.nc", overwrite=True)
    (store / "values/c/0/2/1").write_bytes(b"broken")
    with pytest.raises(buhda_dask.RunError, match="cannot read the chunk"):
        buhda_dask.submit(buhda_dask.open_panel(store), output="r.nc").result()
    assert buhda("status", "r.nc").out.startswith("failed: cannot read the chunk")
