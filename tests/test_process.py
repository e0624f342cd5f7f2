"""The four calls leave the user's process as they found it."""

import subprocess
import sys

from .helpers import ROOT

# In a process of its own, since other tests leave clusters and threads behind.
SCRIPT = """
import copy, gc, logging, os, signal, threading, warnings

import dask, dask.array, distributed, numba, numpy, psutil, scipy.linalg
import scipy.signal, scipy.stats, threadpoolctl, xarray, zarr

def state():
    return {
        "threads": {thread.name for thread in threading.enumerate()},
        "children": psutil.Process().children(recursive=True),
        "signals": [signal.getsignal(number) for number in signal.valid_signals()],
        "garbage": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "environment": dict(os.environ),
        "dask": copy.deepcopy(dask.config.config),
        "numba": {name: v for name, v in vars(numba.config).items() if name.isupper()},
        "blas": [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
        "numpy": (numpy.geterr(), numpy.get_printoptions()),
        "xarray": dict(xarray.get_options()),
        "warnings": list(warnings.filters),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "folder": os.getcwd(),
    }

# Dask's own threads start with any program's first computation, and stay.
barrier = threading.Barrier(dask.system.CPU_COUNT)
dask.compute([dask.delayed(lambda: barrier.wait(20))() for _ in range(barrier.parties)])
before = state()
import buhda_dask

# Large enough that arrays of several megabytes are made and dropped.
cube = buhda_dask.simulate(shape=(520, 48, 48), changes=[300], size=3, share=0.01)
calls = {
    "detect": buhda_dask.detect,
    "segment": buhda_dask.segment,
    "detect_each": buhda_dask.detect_each,
    "monitor": lambda data: buhda_dask.monitor(data[:515]).buhda.update(data[515:]),
}
for name, call in calls.items():
    for data in (cube, cube.chunk(y=24)):
        call(data).compute()
        changed = {key: (now, before[key]) for key, now in state().items() if now != before[key]}
        assert not changed, (name, data.chunks, changed)
print("unchanged")
"""


def test_no_call_changes_the_process():
    ran = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert ran.stdout == "unchanged\n", ran.stderr[-3000:]
