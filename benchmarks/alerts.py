"""`monitor` beside nrt: python -m benchmarks.alerts [TABLE...]"""

import importlib
import sys
import warnings

import numpy as np
import xarray as xr

import buhda_dask  # noqa: F401

from . import real_data
from .report import heading, row, trials, verdict

SEEDS = range(100, 103)
HISTORY = 92  # dates


def first_alerts(cube, start, **options):
    """The step at which each pixel's first alert was confirmed, or -1."""
    watch, raised = cube[:start].buhda.monitor(**options), np.full(cube.shape[1:], -1)
    for step in range(start, len(cube)):
        watch = watch.buhda.update(cube[step])
        raised[(raised < 0) & (watch.alerts_confirmed.values > 0)] = step
    return raised


def of_nrt(name):
    """With its defaults."""

    def run(cube, start, **_):
        module = importlib.import_module(f"nrt.monitor.{name.lower()}")
        cube = cube.assign_coords(y=np.arange(cube.shape[1]), x=np.arange(cube.shape[2]))
        watch, raised = getattr(module, name)(), np.full(cube.shape[1:], -1)
        watch.fit(
            cube[:start].astype(float), **({"screen_outliers": None} if name == "CCDC" else {})
        )
        for step in range(start, len(cube)):
            watch.monitor(
                cube.values[step].astype(float), cube.indexes["time"][step].to_pydatetime()
            )
            raised[(raised < 0) & (watch.mask == 3)] = step
        return raised

    return run


def methods():
    peers = ("CCDC", "IQR", "EWMA", "MoSum", "CuSum") * ("alone" not in sys.argv)
    return {"`monitor`": first_alerts} | {f"nrt's {name}": of_nrt(name) for name in peers}


def forest():
    scenes = trials("scenes")
    heading(
        "A simulated forest (F1 ≥ 0.92, in 3.5 values)", "Method", "F1", "Values until confirmed"
    )
    for name, method in methods().items():
        scores = [
            scenes.score_alerts(cube, truth, method(cube, HISTORY, season="year"), HISTORY)[2:]
            for cube, truth in map(scenes.forest, SEEDS)
        ]
        row(name, *(f"{x:.2f}" for x in np.mean(scores, axis=0)))


def romania():
    """The labels are model-labelled from summer medians, and are not field truth."""
    scene, indices, year, stable = real_data.romania()
    when = (scene.time.dt.year + scene.time.dt.dayofyear / 365.25).values
    columns = [
        f"{i}: {what}"
        for i in ("NDVI", "NDMI")
        for what in ("losses alerted", "stable pixels flagged")
    ]
    heading("Romania, with history to the end of 2016", "Method", *columns)
    for name, method in methods().items():
        shares = []
        for index in indices.values():
            raised = method(index, int((when < 2017).sum()), season="year")
            in_time = (raised >= 0) & (when[raised] > year - 0.6) & (when[raised] < year + 1)
            shares += [in_time.sum() / np.isfinite(year).sum(), (raised[stable] >= 0).mean()]
        row(name, *(f"{share:.1%}" for share in shares))


def noise():
    rng = np.random.default_rng(10**6)
    heading(
        "Series with an alert within 100 values (≤ 1.5%)", "Noise", "History of 20", "Of 92", ""
    )
    white = rng.standard_normal((192, 5000))
    red = white.copy()
    for t in range(1, len(red)):
        red[t] += 0.7 * red[t - 1]
    for name, values in {
        "Gaussian": white,
        "t5": rng.standard_t(5, white.shape),
        "AR(1) 0.7": red,
        "3% missed clouds": white - 12 * rng.random(white.shape) * (rng.random(white.shape) < 0.03),
        "A hazy date in ten": white - 6 * rng.random((192, 1)) * (rng.random((192, 1)) < 0.1),
    }.items():
        panel = xr.DataArray(values, {"time": np.arange(192)}, ("time", "series"))
        watches = (
            panel[:n].buhda.monitor().buhda.update(panel[n : n + 100]) for n in (20, HISTORY)
        )
        shares = [float((watch.alerts_confirmed > 0).mean()) for watch in watches]
        row(name, *(f"{share:.2%}" for share in shares), verdict(max(shares) <= 0.015))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (forest, romania, noise)}
    for name in [word for word in sys.argv[1:] if word != "alone"] or tables:
        tables[name]()
