import json
import os
import stat
import subprocess
import sys

import pytest
from distributed import Client, Security

import buhda_dask

from ..helpers import CHANGES, ROOT, wait_until

pytestmark = pytest.mark.skipif(
    "BUHDA_TEST_SLURM" not in os.environ, reason="run make test-cluster"
)


def run(*command, **environment):
    done = subprocess.run(command, env=os.environ | environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def test_the_batch_script_resumes_when_requeued(store, buhda, tmp_path):
    job = run(
        *("sbatch", "--parsable", "--ntasks=3", "--mem-per-cpu=2G", "--output=job.log"),
        *(ROOT / "cluster/slurm.sbatch", store, "r.zarr"),
        BUHDA_INTERFACE="lo",
        DASK_BUHDA__BLOCK_SIZE="1kB",  # slow enough to be interrupted
    )
    log = tmp_path / "job.log"
    wait_until(lambda: list(tmp_path.glob("buhda-*/checkpoint/pass-*.npz")))
    run("scancel", "--batch", "--signal=USR1", job)  # as Slurm does near the time limit
    wait_until(lambda: not run("squeue", "--noheader"), 300)
    assert "resuming" in log.read_text(), log.read_text()
    assert "JobState=COMPLETED" in run("scontrol", "show", "job", job)
    assert buhda("show", "r.zarr", "--json").positions == CHANGES
    assert {path.name for path in tmp_path.iterdir()} == {"cube.zarr", "r.zarr", "job.log"}


@pytest.mark.parametrize("scaling", ["", " --adapt"])
def test_jobqueue(store, tmp_path, monkeypatch, scaling):
    monkeypatch.chdir(tmp_path)
    options = "--jobs 2 --cores 1 --memory 2GB --interface lo --wait 120 --min-size 5" + scaling
    run(sys.executable, ROOT / "cluster/jobqueue.py", store, "r.zarr", *options.split())
    result = buhda_dask.open_result("r.zarr")
    assert (result.position.values.tolist(), result.attrs["min_size"]) == (CHANGES, 5)
    wait_until(lambda: not run("squeue", "--noheader"))


def test_requeuing_has_a_limit(store, buhda, tmp_path):
    job = run(
        *("sbatch", "--parsable", "--ntasks=3", "--mem-per-cpu=2G", "--output=job.log"),
        *(ROOT / "cluster/slurm.sbatch", store, "r.zarr"),
        BUHDA_INTERFACE="lo",
        BUHDA_REQUEUES="0",
        DASK_BUHDA__BLOCK_SIZE="1kB",
    )
    log = tmp_path / "job.log"
    wait_until(lambda: list(tmp_path.glob("buhda-*/checkpoint/pass-*.npz")))
    run("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: not run("squeue", "--noheader"), 300)
    assert "out of time after 0 requeues" in log.read_text()
    assert "JobState=FAILED" in run("scontrol", "show", "job", job)
    assert list((tmp_path / f"buhda-{job}" / "checkpoint").iterdir())


def test_the_nightly_watch(cube, buhda, tmp_path):
    for last in (38, 50):
        cube[:last].chunk(y=12).to_zarr("growing.zarr", mode="w", consolidated=False)
        run(
            *("sbatch", "--wait", "--ntasks=3", "--mem-per-cpu=2G", "--output=job.log"),
            *(ROOT / "cluster/slurm.sbatch", "growing.zarr", "alerts.csv", "--state", "watch.zarr"),
            BUHDA_INTERFACE="lo",
            BUHDA_COMMAND="monitor",
        )
    assert buhda_dask.open_result("watch.zarr").sizes["time"] == 50
    assert "confirmed" in (tmp_path / "alerts.csv").read_text()


def assert_admits_only_its_own(address, key, certificate):
    assert address.startswith("tls://127.0.0.1:")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert stat.S_IMODE(key.parent.stat().st_mode) == 0o700
    trusting = Security.temporary()  # it believes the scheduler, but has a key of its own
    trusting.tls_ca_file = certificate.read_text()
    for where, security in ((address.replace("tls", "tcp"), None), (address, trusting)):
        with pytest.raises((OSError, RuntimeError, TimeoutError)):
            Client(where, security=security, timeout=3, set_as_default=False)
    files = {"tls_client_key": str(key), "tls_client_cert": str(certificate)}
    own = Security(tls_ca_file=str(certificate), require_encryption=True, **files)
    with Client(address, security=own, timeout=30, set_as_default=False) as client:
        assert client.status == "running"


@pytest.mark.usefixtures("buhda")
def test_the_batch_script_refuses_a_client_without_its_key(store, tmp_path):
    job = run(
        *("sbatch", "--parsable", "--ntasks=3", "--mem-per-cpu=2G", "--output=job.log"),
        *(ROOT / "cluster/slurm.sbatch", store, "r.zarr"),
        BUHDA_INTERFACE="lo",
        DASK_BUHDA__BLOCK_SIZE="1kB",
    )
    folder = tmp_path / f"buhda-{job}"
    try:
        file = folder / "scheduler-0.json"
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        assert_admits_only_its_own(address, folder / "key-0.pem", folder / "key-0.pem.crt")
    finally:
        run("scancel", job)
        wait_until(lambda: not run("squeue", "--noheader"))


@pytest.mark.usefixtures("buhda")
def test_jobqueue_refuses_a_client_without_its_key(store, tmp_path):
    words = ["--jobs", "0", "--interface", "lo", "--wait", "25"]  # it waits for workers in vain
    command = [sys.executable, ROOT / "cluster/jobqueue.py", store, "r.zarr", *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as script:
        address = next(line for line in script.stderr if "scheduler is at" in line).split()[-1]
        (folder,) = tmp_path.glob("buhda-keys-*")
        assert_admits_only_its_own(address, folder / "key.pem", folder / "certificate.pem")
        script.communicate(timeout=120)
    assert not folder.exists()
