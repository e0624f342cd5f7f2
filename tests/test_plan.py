import dask.array as da
import pytest

from buhda_dask.engine.plan import Needs, Resources, make_plan


@pytest.mark.parametrize("workers", [1, 4, 16])
def test_small_chunks_are_joined_but_leave_a_block_for_each_thread(workers):
    have = Resources(workers, workers, 1, 2**30, "scratch", 2**40, 2**30, lambda: None)
    values = da.zeros((100, 1280), chunks=(100, 10), dtype="f4")
    plan = make_plan(values, Needs(4, keeps=False), have, None)
    assert plan.chunks == ((1280 // workers,) * workers,)
