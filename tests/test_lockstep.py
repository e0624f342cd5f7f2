"""Groups too large for a task share their reads and their passes."""

import logging
import threading

import numpy as np
import pytest
import xarray as xr

from benchmarks.stores import most_reads, opened
from buhda_dask.engine.lockstep import in_lockstep
from buhda_dask.engine.progress import Progress
from buhda_dask.engine.threads import Threads

from .helpers import noise, small_blocks, wait_until

CLASSES = xr.DataArray(np.arange(9000) % 3, dims="series")


@pytest.fixture
def interleaved(tmp_path):
    """Every block holds some of each class, and each class is wider than the sample."""
    values = noise(0, 60, 9000).astype("f4")
    for k in range(3):
        values[15 + 10 * k :, k::3] += 0.5
    panel = xr.DataArray(values, dims=("time", "series"), name="values")
    panel.chunk(series=500).to_zarr(tmp_path / "in.zarr", consolidated=False)
    return opened(str(tmp_path / "in.zarr"), tmp_path / "reads.log")


@pytest.mark.parametrize("on_cluster", [False, True])
def test_large_groups_share_reads_and_passes(interleaved, tmp_path, caplog, request, on_cluster):
    if on_cluster:
        request.getfixturevalue("client")

    def counted(panel, **options):
        caplog.clear()
        with small_blocks("80kB"), caplog.at_level(logging.INFO, "buhda_dask"):
            result = panel.buhda.detect(**options)
        return result, sum(message.startswith("pass") for message in caplog.messages)

    together, passes = counted(interleaved, by=CLASSES)
    assert most_reads(tmp_path / "reads.log") == 1
    apart, theirs = zip(*(counted(interleaved[:, k::3]) for k in range(3)), strict=True)
    assert together.position.values.tolist() == [15, 25, 35]
    np.testing.assert_allclose(together.strength, [one.strength.item() for one in apart], 1e-6)
    assert passes <= max(theirs) + 1  # and one to find the groups


def test_a_failing_search_ends_the_others():
    def fails(_):
        raise ZeroDivisionError

    searches = {"waits": lambda member: member.reduce([], len, sum), "fails": fails}
    with pytest.raises(ZeroDivisionError):
        in_lockstep(Threads(Progress()), searches)
    wait_until(lambda: all(thread.name != "buhda-search" for thread in threading.enumerate()))
