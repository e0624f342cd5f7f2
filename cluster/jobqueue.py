"""Segment a file on workers that dask-jobqueue asks Slurm for. The driver stays in this process.

python jobqueue.py INPUT OUTPUT --jobs 8 [options of buhda detect]
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster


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
    with SLURMCluster(
        cores=given.cores,
        processes=1,
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        interface=given.interface,
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        if given.adapt:
            cluster.adapt(minimum=0, maximum=given.jobs)
        else:
            cluster.scale(given.jobs)
        command = [sys.executable, "-m", "buhda_dask", "detect", given.input, "-o", given.output]
        command += ["--scheduler", cluster.scheduler_address, "--wait", given.wait, *options]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main())
