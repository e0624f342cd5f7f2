"""Segment a file on workers that dask-jobqueue asks Slurm for. The driver stays in this process.

python jobqueue.py INPUT OUTPUT --jobs 8 [options of buhda detect]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("input")
    parser.add_argument("output")
    parser.add_argument(
        "--jobs", type=int, default=4, help="the most Slurm jobs, of one worker each"
    )
    parser.add_argument("--adapt", action="store_true", help="ask for jobs only as tasks need them")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--memory", default="8GB")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--interface", help="the network to use, such as ib0")
    parser.add_argument("--wait", default="3600", help="seconds for which jobs may be queued")
    given, options = parser.parse_known_args()
    # Dask runs the code of whoever it lets in. The folder is one that only its owner can enter.
    with tempfile.TemporaryDirectory(
        prefix="buhda-keys-", dir=os.environ.get("BUHDA_STATE", ".")
    ) as folder:
        os.environ |= tls_settings(os.path.abspath(folder))
        dask.config.refresh()
        return run(given, options)


def tls_settings(folder: str) -> dict[str, str]:
    """Make a key for this job, and return Dask's settings that admit nobody without it."""
    security, comm = Security.temporary(), "DASK_DISTRIBUTED__COMM__"
    key, certificate = os.path.join(folder, "key.pem"), os.path.join(folder, "certificate.pem")
    for path, text in ((key, security.tls_client_key), (certificate, security.tls_ca_file)):
        with open(path, "x", opener=partial(os.open, mode=0o600)) as file:
            file.write(text)
    settings = {f"{comm}REQUIRE_ENCRYPTION": "True", f"{comm}TLS__CA_FILE": certificate}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"{comm}TLS__{role}__KEY": key, f"{comm}TLS__{role}__CERT": certificate}
    # Their HTTP ports ask for no key, so those serve nothing.
    return settings | {
        f"DASK_DISTRIBUTED__{r}__HTTP__ROUTES": "[]" for r in ("SCHEDULER", "WORKER")
    }


def run(given: argparse.Namespace, options: list[str]) -> int:
    with SLURMCluster(
        cores=given.cores,
        processes=1,
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        interface=given.interface,
        protocol="tls://",
        security=Security(),
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        print(f"the scheduler is at {cluster.scheduler_address}", file=sys.stderr, flush=True)
        if given.adapt:
            cluster.adapt(minimum=0, maximum=given.jobs)
        else:
            cluster.scale(given.jobs)
        command = [sys.executable, "-m", "buhda_dask", "detect", given.input, "-o", given.output]
        command += ["--scheduler", cluster.scheduler_address, "--wait", given.wait, *options]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main())
