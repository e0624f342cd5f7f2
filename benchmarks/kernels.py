"""What the kernels' private routes into numba earn: python -m benchmarks.kernels"""

import os
import subprocess
import sys
import tempfile
import timeit

import numba
import numpy as np

from buhda_dask.model.kalman import Filter, add_grams
from buhda_dask.model.noises import common_noises

from .report import heading, row

STEPS, COLUMNS, SERIES = 184, 11, 200


@numba.njit(fastmath={"reassoc", "contract"}, error_model="numpy")
def plain_grams(noises, table, extra, gram):
    """The same Kalman filter in plain loops, with the noises innermost for the vectoriser."""
    a, b, innovation, white = noises
    width, size = table.shape[1], len(a)
    p00 = innovation * (1 - b) / ((1 + b) * ((1 - b) ** 2 - a * a))
    p01, p11 = p00 * a / (1 - b), p00.copy()
    gain0, gain1, inverse = np.empty(size), np.empty(size), np.empty(size)
    now, last, errors = np.zeros((width, size)), np.zeros((width, size)), np.empty((width, size))
    for t in range(len(extra)):
        for m in range(size):
            precision = 1 / (p00[m] + white[m] + extra[t])
            gain0[m], gain1[m] = p00[m] * precision, p01[m] * precision
            inverse[m] = np.sqrt(precision)
            q00, q01 = p00[m] * (1 - gain0[m]), p01[m] * (1 - gain0[m])
            q11 = p11[m] - gain1[m] * p01[m]
            p01[m] = a[m] * q00 + b[m] * q01
            p00[m] = a[m] * p01[m] + b[m] * (a[m] * q01 + b[m] * q11) + innovation[m]
            p11[m] = q00
        for c in range(width):
            for m in range(size):
                error = table[t, c] - now[c, m]
                errors[c, m] = error * inverse[m]
                updated = now[c, m] + gain0[m] * error
                now[c, m] = a[m] * updated + b[m] * (last[c, m] + gain1[m] * error)
                last[c, m] = updated
        for c in range(width):
            for d in range(c, width):
                for m in range(size):
                    gram[c, d, m] += errors[c, m] * errors[d, m]


@numba.njit
def plain(noises, tables, extra, gram):
    for table in tables:
        plain_grams(noises, table, extra, gram)


@numba.njit
def with_lanes(noises, tables, extra, gram, work):
    for table in tables:
        add_grams(noises, table, extra, work, gram, np.zeros(gram.shape[2]))


def vector_type():
    noises = common_noises()
    tables = np.random.default_rng(0).standard_normal((SERIES, STEPS, COLUMNS))
    given, work = (noises, tables, np.zeros(STEPS)), Filter.of(COLUMNS)
    grams = np.zeros((2, COLUMNS, COLUMNS, len(noises.white)))
    calls = (lambda: plain(*given, grams[0]), lambda: with_lanes(*given, grams[1], work))
    without, with_it = (min(timeit.repeat(call, number=1, repeat=20)) / SERIES for call in calls)
    np.testing.assert_allclose(*grams, rtol=1e-6, atol=1e-6)
    case = "The vector type, in a series' Gram matrices under 16 noises"
    row(case, f"{with_it * 1e6:.0f} µs", f"{without * 1e6:.0f} µs", f"{without / with_it:.1f}")


UPDATES = """
import sys, timeit, buhda_dask
from buhda_dask import _borrowed
if "counted" in sys.argv:
    _borrowed.NO_REFERENCE_COUNTS.clear()
scene = buhda_dask.simulate("forest", shape=(184, 128, 128))
watch = scene[:92].buhda.monitor(season="year").compute()
print(min(timeit.repeat(lambda: watch.buhda.update(scene[92:]).compute(), number=1, repeat=3)))
"""


def update_seconds(*words):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-c", UPDATES, *words]
        return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def reference_counts():
    with_it, without = update_seconds(), update_seconds("counted")
    case = "Helpers without reference counts, in a watch's update"
    row(case, f"{with_it:.1f} s", f"{without:.1f} s", f"{without / with_it:.1f}")


if __name__ == "__main__":
    heading("Private routes into numba", "Case", "With it", "Without", "Times as fast")
    vector_type()
    reference_counts()
