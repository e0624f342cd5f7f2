"""How many values each series has before each step.

A block's counts have no rows where its used series have no gap. Otherwise they are *packed*: for
each `RUN` steps, a row of the counts so far and a row of one bit a step.
"""

from typing import Any

import numpy as np

from .._jit import helper, kernel
from ..kernels.lanes import LANES, bits_set, double, get, load, single, store, where, within
from ..kernels.memory import empty

_RUN_BITS = 4
RUN = 1 << _RUN_BITS


def count_dtype(most: int) -> np.dtype:
    return np.dtype(np.uint16 if most < 2**16 else np.uint32)


def without_gaps(n_steps: int, n_series: int) -> np.ndarray:
    """Packed counts for `pack` to write into.

    Zeros fill up the last strip: few processors can load part of one in 16 bits, and the code that
    stands in is slow to compile.
    """
    width = -(-n_series // LANES) * LANES
    counts = empty((2 * (n_steps // RUN + 1), width), count_dtype(n_steps))
    counts[::2] = np.arange(0, n_steps + 1, RUN)[:, None]
    counts[1::2] = 2**RUN - 1
    counts[:, n_series:] = 0
    return counts


@kernel
def pack(values: np.ndarray, width: int, counts: np.ndarray, start: int) -> None:
    """Note a tile's gaps, from column `start`."""
    n_strips, n, _ = values.shape
    for s in range(n_strips):
        seen = double(0)
        j = start + s * LANES
        is_series = within(width - s * LANES)
        for run in range(len(counts) // 2):
            bits = more = single(0)
            for t in range(min((run + 1) * RUN, n) - 1, run * RUN - 1, -1):
                x = get(values, (s, t))
                has_value = (x == x) & is_series
                bits = bits + bits + single(has_value)
                more = where(has_value, more + 1, more)
            store(counts, (2 * run, j), LANES, seen)
            store(counts, (2 * run + 1, j), LANES, bits)
            seen += double(more)


@helper
def before(counts: np.ndarray, t: int, j: int) -> Any:
    """At step `t`, from series `j` on."""
    row = (t >> _RUN_BITS) * 2  # a signed division is much slower
    bits = load(counts, (row + 1, j), LANES) & ((1 << (t & (RUN - 1))) - 1)
    return load(counts, (row, j), LANES) + bits_set(bits)
