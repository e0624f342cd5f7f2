"""Blocks between passes take no more memory than they are allowed."""

import numpy as np
import pytest
from distributed.protocol import deserialize_bytes, serialize_bytes

from buhda_dask.engine.scratch import Stored
from buhda_dask.engine.source import Block
from buhda_dask.engine.stash import Storage
from buhda_dask.kernels.raw import Raw
from buhda_dask.paper.cleaning import Recipe
from buhda_dask.paper.held import Held, Reading
from buhda_dask.paper.reductions import NORMS

from .helpers import noise


def test_scratch_is_written_over_only_once_nothing_looks_at_it(tmp_path):
    def stored(value):
        return Stored({"x": np.full(10_000, value)}, str(tmp_path), 0)

    anchor, first = stored(0), stored(1).open()["x"][5:]
    second = stored(2)
    assert (first == 1).all()
    size = anchor._file.size
    del first
    third = stored(3)
    assert anchor._file.size == size
    assert [set(s.open()["x"]) for s in (anchor, second, third)] == [{0}, {2}, {3}]


@pytest.mark.parametrize("allowance", [0, 2**40])
@pytest.mark.parametrize("was_asked", [False, True])
def test_a_block_that_dask_spilled_lets_go_of_its_buffer(was_asked, allowance, tmp_path):
    def ask(held):
        return held.answer(NORMS, np.array([[0, 20, 50]]))

    block = Block(Raw(noise(0, 50, 300)), np.arange(300))
    held = Held(block, Reading(Recipe(4), Storage(allowance, str(tmp_path))))
    if was_asked:
        ask(held)
    spilled = bytearray(serialize_bytes(held))
    returned = deserialize_bytes(spilled)
    spilled.clear()  # refused while any array lies in it
    np.testing.assert_array_equal(ask(returned), ask(held))
