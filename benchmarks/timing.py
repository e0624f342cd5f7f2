"""What the speed benchmarks time, and how they report it."""

import os
import subprocess
import sys
from functools import partial

from .report import row, verdict
from .stores import timed


def median(function, repeats=3):
    """The seconds and the answer of the middle run."""
    runs = sorted((timed(function) for _ in range(repeats)), key=lambda pair: pair[0])
    return runs[(repeats - 1) // 2]


def scan(data):
    return median(lambda: data.sum(data.dims[1:], skipna=False).compute())[0]


def python(*arguments, repeats=3, **environment):
    """The seconds that a new process takes."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
    run = partial(subprocess.run, command, check=True, capture_output=True, env=environment)
    return median(run, repeats)[0]


def command(*arguments, **options):
    return python("-m", "buhda_dask", *arguments, **options)


def imports():
    modules = "dask.array, distributed, numba, scipy.special, xarray, zarr"
    return python("-c", f"import {modules}")


def written(result, folder):
    result.to_zarr(os.path.join(folder, "result.zarr"), mode="w", consolidated=False)


def at_most(case, ratio, limit, unit, detail):
    row(case, f"{ratio:.2f}{unit}", f"≤ {limit}", verdict(ratio <= limit), detail)
