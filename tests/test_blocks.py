"""The compiled sweeps against plain NumPy, a series at a time, whatever its place in a strip."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

from buhda_dask.kernels import tiles
from buhda_dask.kernels.raw import Raw
from buhda_dask.paper import contrasts, counts, regression, spikes
from buhda_dask.paper.cleaning import Recipe
from buhda_dask.paper.sums import prepare


@st.composite
def panels(draw):
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    values = rng.standard_t(3, (draw(st.integers(30, 70)), draw(st.integers(1, 50))))
    gaps = rng.random(values.shape) < draw(st.sampled_from([0, 0.01, 0.4]))
    return np.where(gaps, np.nan, values)


def by_series(strips, width):
    return strips.transpose(1, 0, 2).reshape(strips.shape[1], -1)[:, :width]


def clipping_limits(deviations):
    """1, or a multiple of the later deviations' exponential mean, as they were clipped."""
    limits, mean = [], 0
    for deviation in deviations[::-1]:
        limits.append(max(spikes._SPREAD * mean, 1))
        mean += (min(abs(deviation), limits[-1]) - mean) / spikes._NEARBY
    return np.array(limits[::-1])


@given(panels())
def test_clipping_passes_over_gaps(values):
    width = values.shape[1]
    for tile in tiles.tiles_of(values):
        clean = spikes.despike(tile, np.ones(width), 1.0)
        for got, series in zip(by_series(clean, width).T, (values - tile.centre).T, strict=True):
            seen = ~np.isnan(series)
            windows = sliding_window_view(series[seen], 7)
            median = np.pad(np.median(windows, axis=1), 3, "edge")
            limit = clipping_limits(series[seen] - median)
            expected = np.clip(series[seen], median - limit, median + limit)
            assert_allclose(got[seen], expected, atol=1e-4)
            assert np.isnan(got[~seen]).all()


def test_a_spike_is_clipped_beside_a_gap():
    values = np.zeros((30, 1))
    values[10], values[11:14] = 50, np.nan
    for tile in tiles.tiles_of(values):
        clean = by_series(spikes.despike(tile, np.ones(1), 1.0), 1)
        assert clean[10] - clean[9] == 1


@given(panels(), st.integers(1, 6))
def test_the_fit_is_least_squares(values, k):
    n, width = values.shape
    design = np.random.default_rng(k).standard_normal((n, k))
    whole = np.column_stack([design, np.arange(n) < 12, np.arange(n) >= 12])
    for tile in tiles.tiles_of(values):
        fitted = by_series(
            regression.coefficients(tile.values, design, np.array([0, 12, n])), width
        )
        for got, series in zip(fitted.T, values.T, strict=True):
            seen = ~np.isnan(series)
            assert_allclose(got, np.linalg.lstsq(whole[seen], series[seen])[0][:k], atol=1e-3)


@given(panels())
def test_packed_counts(values):
    prepared = prepare(Raw(values), Recipe(4))
    if np.isnan(values).any():
        packed, padding = np.hsplit(prepared.sums.counts, [values.shape[1]])
        assert not padding.any()
        so_far = packed[::2].repeat(counts.RUN, axis=0)
        bits = packed[1::2, None] >> np.arange(counts.RUN)[:, None] & 1
        got = so_far + (bits.cumsum(axis=1) - bits).reshape(so_far.shape)
        assert_array_equal(got[1 : len(values) + 1], np.cumsum(~np.isnan(values), axis=0))
    else:
        assert not len(prepared.sums.counts)
    assert_array_equal(prepared.observed, np.sum(~np.isnan(values), axis=1))


@given(panels(), st.booleans())
def test_a_series_gives_the_same_bits_alone(values, with_design):
    n, width = values.shape
    recipe = Recipe(4, design=np.sin(np.arange(n))[:, None] if with_design else None)

    def bits(part):
        prepared = prepare(Raw(part), recipe)
        squares = contrasts.squares(prepared.sums, np.array([[0, 9, 16], [3, 17, n]]))
        return np.vstack([prepared.sums.sums, prepared.scale, squares])

    alone = np.hstack([bits(values[:, j : j + 1]) for j in range(width)])
    assert_array_equal(bits(values), alone)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is told to trim")
@pytest.mark.slow
def test_tiles_reuse_their_memory_where_freed_memory_is_returned_as_on_a_worker():
    script = """
import resource
import numpy as np
import buhda_dask

values = np.random.default_rng(0).standard_normal((200, 20_000), "f4")
buhda_dask.detect_each(values[:, :3000])

def faults(values):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    buhda_dask.detect_each(values)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

assert faults(np.tile(values, 4)) - faults(values) < 4 * 3 * values.nbytes / resource.getpagesize()
"""
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
