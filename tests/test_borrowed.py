"""The private names of other packages, and the cache of compiled kernels."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
import xarray as xr

from buhda_dask import _borrowed
from buhda_dask.engine import peers

from .helpers import ROOT


def test_xarray_tells_what_is_loaded_and_reads_under_the_lock(tmp_path):
    xr.DataArray(np.ones(3), name="v").to_netcdf(tmp_path / "v.nc")
    with xr.backends.NetCDF4DataStore.open(tmp_path / "v.nc") as store:
        assert store.lock is _borrowed.NETCDF_LOCK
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


def test_editing_a_constant_leaves_no_stale_kernel(tmp_path):
    source = "from buhda_dask._jit import kernel\nfrom limits import LIMIT\n"
    source += "@kernel\ndef f(): return LIMIT"
    (tmp_path / "uses.py").write_text(source)
    for value in (1, 2):
        (tmp_path / "limits.py").write_text(f"LIMIT = {value}")
        assert python("import uses; print(uses.f())", tmp_path).stdout == f"{value}\n"
    assert list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_the_kernels_stay_in_bounds(tmp_path):
    code = """if True:
    import numpy as np
    from buhda_dask.kernels import cleaning, contrasts, prepare, summaries
    for width in (1, 17, 33):
        values = np.random.default_rng(0).standard_normal((21, width))
        values[3, 0] = np.nan
        prepared = prepare.prepare(cleaning.Raw(values), cleaning.Recipe(True, 4))
        block, weights = summaries.summarise(prepared, None), np.ones((1, width), "f4")
        contrasts.norms(block, weights, np.array([[0, 9, 21, 0]]))
    print("inside", flush=True)
    contrasts.norms(block, weights, np.array([[0, 9, 99, 0]]))
    """
    ran = python(code, tmp_path, NUMBA_BOUNDSCHECK="1")
    assert ran.stdout == "inside\n", ran.stderr
    assert "IndexError" in ran.stderr
