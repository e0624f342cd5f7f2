"""The private names of other packages, and the cache of compiled kernels."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import xarray as xr

import buhda_dask
from buhda_dask import _borrowed
from buhda_dask.engine import peers
from buhda_dask.io.netcdf import NETCDF_LOCK
from buhda_dask.summary.pooled import Cusums

from .helpers import ROOT, finish, start


def test_xarray_tells_what_is_loaded_and_reads_under_the_lock(tmp_path):
    xr.DataArray(np.ones(3), name="v").to_netcdf(tmp_path / "v.nc")
    with xr.backends.NetCDF4DataStore.open(tmp_path / "v.nc") as store:
        assert store.lock is NETCDF_LOCK
    with xr.open_dataarray(tmp_path / "v.nc") as array:
        assert not _borrowed.is_in_memory(array)
        assert _borrowed.is_in_memory(array.load())


def test_numba_compiles_without_reference_counts():
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**_borrowed.NO_REFERENCE_COUNTS)(lambda: np.empty(1))()


def _ask_peer(address):
    return peers.call(peers.own_worker(), address, os.getpid).result(30)


def test_a_worker_can_call_another(client):
    (one, _), (other, pid) = client.run(os.getpid).items()
    assert client.submit(_ask_peer, other, workers=[one]).result() == pid


def python(code, folder, **environment):
    environment |= {"PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )


@pytest.mark.slow
def test_editing_a_constant_leaves_no_stale_kernel(tmp_path):
    source = "from buhda_dask._jit import kernel\nfrom limits import LIMIT\n"
    source += "@kernel\ndef f(): return LIMIT"
    (tmp_path / "uses.py").write_text(source)
    for value in (1, 2):
        (tmp_path / "limits.py").write_text(f"LIMIT = {value}")
        assert (
            python("import uses; print(uses.f())", tmp_path, NUMBA_CACHE_DIR="cache").stdout
            == f"{value}\n"
        )
    assert list(tmp_path.rglob("*.nbi"))


def test_the_tests_check_every_kernels_bounds():
    with pytest.raises(IndexError):
        Cusums(np.eye(21), np.ones((21, 1))).norms(np.array([[0, 9, 99]]))


def test_a_cache_that_cannot_be_written_is_warned_of(tmp_path):
    source = "from buhda_dask._jit import kernel\n@kernel\ndef f(): return 7"
    (tmp_path / "uses.py").write_text(source)
    for blocked in ("__pycache__", "home"):  # files, as permissions do not stop root
        (tmp_path / blocked).touch()
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(tmp_path / "home"))
    ran = python("import uses; print(uses.f())", tmp_path, **nowhere)
    assert ran.stdout == "7\n"
    assert "NUMBA_CACHE_DIR" in ran.stderr


@pytest.mark.slow
def test_after_compile_workers_compile_nothing(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "0"}
    assert finish(start("compile", **cache)).code == 0
    compiled = set((tmp_path / "cache").rglob("*.nbi"))
    scene = buhda_dask.simulate("forest", shape=(92, 128, 256)).chunk(y=64)
    scene.to_zarr(tmp_path / "in.zarr", consolidated=False)
    line = "detect", tmp_path / "in.zarr", "--workers", 2, "--overwrite", "-o", tmp_path / "r.zarr"
    for flags in (["--checkpoint", tmp_path / "ck"], ["--season", "year"], ["--each"]):
        ran = finish(start(*line, *flags, **cache))
        assert ran.code == 0, ran.err
    assert set((tmp_path / "cache").rglob("*.nbi")) == compiled != set()
