"""A small table needs no compiler, and gets the compiled kernels' answer."""

import os
import pickle
import subprocess
import sys

import numpy as np
import xarray as xr

import buhda_dask

from .helpers import ROOT, stepped

SCRIPT = """
import math, pickle, sys
from buhda_dask import _jit
from tests.test_interpreted import results
_jit._seconds_to_interpret = math.inf
pickle.dump(results(), sys.stdout.buffer)
"""


def results():
    plain = stepped(n=48, p=5, at=20, size=3)
    gaps = stepped(1, n=40, p=19, at=25, size=3).astype(np.float32)
    gaps[np.random.default_rng(2).random(gaps.shape) < 0.2] = np.nan
    gaps[:, 3], gaps[:, 4], gaps[7, 5] = 1, np.nan, 1e9
    return [
        buhda_dask.detect(plain),
        buhda_dask.detect(plain.round().astype(int)[:, 0]),
        buhda_dask.detect(np.repeat([0.0, 1.0], 15)),
        buhda_dask.detect(plain, method="paper"),
        buhda_dask.detect(gaps, trend=1),
        buhda_dask.detect(gaps, segments="linear"),
        buhda_dask.detect_each(3 * gaps[:, :6] + 9 * (np.arange(40) > 24)[:, None]),
    ]


def test_interpreted_kernels_agree_with_compiled_ones(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ran = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=ROOT, env=environment, capture_output=True
    )
    assert ran.returncode == 0, ran.stderr.decode()
    assert not list(tmp_path.rglob("*.nbi"))
    for interpreted, compiled in zip(pickle.loads(ran.stdout), results(), strict=True):
        assert (compiled.position > 0).any()
        xr.testing.assert_allclose(interpreted, compiled, rtol=1e-9, atol=1e-12)
