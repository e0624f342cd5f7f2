"""What the speed benchmarks time, and how they report it."""

import os
import subprocess
import sys

from .report import row, verdict
from .stores import timed


def best(function, repeats=2):
    return min((timed(function) for _ in range(repeats)), key=lambda pair: pair[0])


def scan(data, repeats=2):
    return best(lambda: data.sum(data.dims[1:], skipna=False).compute(), repeats)[0]


def python(*arguments, repeats=2, **environment):
    """The seconds that a new process takes."""
    command, environment = [sys.executable, *map(str, arguments)], os.environ | environment
    run = subprocess.run
    return best(lambda: run(command, check=True, capture_output=True, env=environment), repeats)[0]


def command(*arguments, **options):
    return python("-m", "_buhda_command", *arguments, **options)


def imports():
    modules = "dask.array, distributed, numba, scipy.special, xarray, zarr"
    return python("-c", f"import {modules}", repeats=4)


def written(result, folder):
    result.to_zarr(os.path.join(folder, "result.zarr"), mode="w", consolidated=False)


def at_most(case, ratio, limit, unit, detail):
    row(case, f"{ratio:.2f}{unit}", f"≤ {limit}", verdict(ratio <= limit), detail)
