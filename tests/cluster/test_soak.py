"""Thirty jobs, while workers are killed, paused, added and retired at random."""

import contextlib
import signal
import threading

import dask
import numpy as np
from distributed import Client

import buhda_dask

from ..helpers import finish, start, wait_until

KINDS = ([], ["--tile", "24"], ["--each"])


def disturb(nodes, client, stop, seed):
    rng, workers = np.random.default_rng(seed), [nodes.worker(), nodes.worker()]
    while not stop.wait(rng.uniform(6, 15)):
        workers = [worker for worker in workers if worker.poll() is None]
        action = rng.choice(["kill", "pause", "add", "retire"]) if len(workers) > 1 else "add"
        if action == "kill":
            nodes.kill(workers.pop(rng.integers(len(workers))))
        elif action == "pause":
            workers[0].send_signal(signal.SIGSTOP)
            stop.wait(2)
            workers[0].send_signal(signal.SIGCONT)
        elif action == "retire":
            with contextlib.suppress(OSError):
                client.retire_workers(list(client.nthreads())[:1])
        if action == "add" and len(workers) < 3:
            workers.append(nodes.worker())


def test_soak(cube, store, nodes, buhda, tmp_path):
    images = tmp_path / "images.zarr"
    cube.chunk(time=1).to_zarr(images, consolidated=False)
    for k, kind in enumerate(KINDS):
        assert buhda("detect", store, *kind, "-o", f"calm{k}.zarr").code == 0
        assert buhda("show", f"calm{k}.zarr", "-o", f"{k}.zarr").code == 0
    stop, failures = threading.Event(), []
    with Client(nodes.address, set_as_default=False) as client:
        meddler = threading.Thread(target=disturb, args=(nodes, client, stop, 0))
        meddler.start()
        try:
            for job in range(30):
                k, output = job % 3, tmp_path / f"{job % 3}.zarr"
                words = [images if job % 5 == 0 else store, *KINDS[k], *["--detach"] * (job % 2)]
                words += ["--scheduler", nodes.address, "-o", output, "--overwrite"]
                ran = finish(start("detect", *words, DASK_BUHDA__BLOCK_SIZE="120kB"))
                wait_until(
                    lambda output=output: not buhda("status", output).out.startswith("running")
                )
                if ran.code or buhda("status", output).code:
                    assert "Traceback" not in ran.err
                    failures.append(buhda("status", output).out)
                # Whether this job's or an earlier one's, the output is whole and right.
                with dask.config.set(scheduler="threads"):
                    calm = buhda_dask.open_result(f"calm{k}.zarr")
                    assert buhda_dask.open_result(output).position.equals(calm.position)
        finally:
            stop.set()
            meddler.join()
    assert len(failures) <= 3, failures
