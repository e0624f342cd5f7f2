"""`detect_each` beside its peers, and slopes: python -m benchmarks.each [TABLE...]"""

import runpy
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import buhda_dask

from . import real_data
from .report import heading, row, verdict

SHARED = Path(__file__).resolve().parents[2] / "shared"
SEEDS = range(100, 104)
BENDS = {
    "No change": (0, None, 0),
    "A bend of 0.03 a step in 300": (300, lambda since: 0.03 * since, 12),
    "A bend of 0.25 a step in 3": (3, lambda since: 0.25 * since, 12),
    "A drop of 6 that recovers, in 50": (50, lambda since: 6 * since / len(since) - 6, 1),
}


def timed(function, *args, **options):
    start = time.process_time()
    return function(*args, **options), time.process_time() - start


def ccdc(cube, name):
    """pyxccd's COLD or S-CCD, with their defaults, on reflectance-like integers.

    The cube is (time, band, y, x), or has one band.
    """
    import pyxccd

    days = np.array([day.toordinal() for day in cube.indexes["time"]])
    found, values = np.full((4, *cube.shape[-2:]), -1), cube.values
    values = values.reshape(len(days), -1, *cube.shape[-2:]) * (
        10_000 if np.nanmax(values) < 9 else 1
    )
    for at in np.ndindex(*cube.shape[-2:]):
        seen = np.isfinite(values[..., *at]).all(axis=1)
        given = days[seen], values[seen, :, *at].astype(int), np.zeros(seen.sum(), int), 20
        if name == "COLD":
            segments = pyxccd.cold_detect_flex(*given)
            breaks = segments["t_break"][segments["change_prob"] == 100]
        else:
            segments = pyxccd.sccd_detect_flex(*given).rec_cg
            breaks = segments["t_break"] if len(segments) else []
        found[(slice(len(breaks)), *at)] = np.searchsorted(days, breaks[:4])
    return found


def landtrendr(cube, least_loss=0.15):
    """cdts's LandTrendr: the year after each vertex from which the fit falls by `least_loss`."""
    import cdts

    years, found = cube.time.dt.year.values, np.full((4, *cube.shape[1:]), -1)
    for at in np.ndindex(*cube.shape[1:]):
        values = cube.values[(slice(None), *at)].astype(float)
        seen = np.isfinite(values)
        fit = pd.DataFrame(cdts.run_landtrendr(years[seen], values[seen], modifier=-1.0))
        starts = fit["year"][fit["value"].diff(-1) > least_loss].to_numpy()[:4] if len(fit) else []
        found[(slice(len(starts)), *at)] = np.searchsorted(years, starts) + 1
    return np.minimum(found, len(years) - 1)


def scenes(given):
    heading("Each pixel's own date", "Case", "Measured", "Target", "")
    for name, options, within, least in (
        ("forest", {"season": "year"}, 1, 0.95),
        ("annual", {}, 0, 0.95),
    ):
        scores, alarms = [], []
        for seed in SEEDS:
            cube, truth = given[name](seed)
            found = cube.buhda.detect_each(**options).position.values
            scores.append(given["score"](cube, truth, found, within)[2])
            quiet = given[name](seed, patches=0)[0].buhda.detect_each(**options)
            alarms.append(float((quiet.changes_found > 0).mean()))
        measured = f"{np.mean(scores):.3f}, at worst {min(scores):.3f}"
        row(f"`{name}`: F1", measured, f"≥ {least}", verdict(min(scores) >= least))
        worst = max(alarms)
        row(
            "With nothing cleared: pixels that change",
            f"{worst:.2%}",
            "≤ 0.2%",
            verdict(worst <= 0.002),
        )

    rng = np.random.default_rng(0)
    cube, _ = given["forest"](SEEDS[0], patches=0)
    first, steps = rng.integers(30, 100, 128), np.arange(len(cube))[:, None]
    truth = np.stack([first, first + 68])
    for at in truth:
        cube[:, 0] -= rng.uniform(0.12, 0.35, 128) * (steps >= at)
    found = cube.buhda.detect_each(season="year").position.values[:, :1]
    own = [
        given["score"](cube[:, :1, [j]], at[None, [j]], found[..., [j]], 1)[1]
        for at in truth
        for j in range(128)
    ]
    both = np.reshape(own, (2, -1)).min(axis=0).mean()
    row(
        "Two clearings three years apart: both found", f"{both:.0%}", "≥ 85%", verdict(both >= 0.85)
    )

    scene = buhda_dask.open_panel(SHARED / "data/s2_romania_10m.nc", var="ndvi").compute()
    # The scene has faint changes of its own, so a quiet pixel is one far from any threshold.
    quiet = scene.buhda.detect_each(season="year", alpha=0.25).changes_found.values == 0
    chosen = quiet & (rng.random(quiet.shape) < 0.05)
    truth = np.where(chosen, rng.integers(20, len(scene) - 12, quiet.shape), -1)
    steps = np.arange(len(scene))[:, None, None]
    planted = scene - rng.uniform(0.25, 0.4, quiet.shape) * (chosen & (steps >= truth))
    found = np.where(quiet, planted.buhda.detect_each(season="year").position.values, -1)
    score = given["score"](planted, truth, found, 1)[2]
    row("Clearings planted in Sentinel-2: F1", f"{score:.3f}", "≥ 0.8", verdict(score >= 0.8))


def forms(given):
    heading("Other forms (F1 ≥ 0.85, right form ≥ 80%)", "Scene", "F1", "Right form", "")
    for name, make, within, form, options in (
        ("A slow decline", given["gradual"], 6, 2, {}),
        ("A season that doubles", partial(given["gradual"], kind="season"), 6, 3, {}),
        ("Four bands", given["bands"], 1, 1, {"bands": "band"}),
    ):
        scores = []
        for cube, truth in map(make, SEEDS):
            result = cube.buhda.detect_each(season="year", **options)
            first = cube[:, 0] if options else cube
            score = given["score"](first, truth, result.position.values, within)[2]
            scores.append([score, np.mean(result.form.values[result.form > 0] == form)])
        score, right = np.mean(scores, axis=0)
        row(name, f"{score:.2f}", f"{right:.0%}", verdict(score >= 0.85 and right >= 0.8))


def romania():
    """The labels are model-labelled from summer medians, and are not field truth."""
    scene, indices, year, stable = real_data.romania()
    when = np.append(scene.time.dt.year + scene.time.dt.dayofyear / 365.25, np.nan)
    cubes = indices | {"Four bands": scene.to_dataarray("band").transpose("time", ...)}
    heading("Romania: losses dated / stable pixels flagged", "Method", *cubes)

    def ours(cube):
        if cube.ndim == 3:
            return cube.buhda.detect_each(season="year").buhda.largest("down").position.values
        result = cube.buhda.detect_each(season="year", bands="band")
        return result.buhda.largest("up", band="B11").position.values

    def largest_of(name, cube):
        """Of a peer's breaks: by the medians of the year after and the year before."""
        found = ccdc(cube, name)
        values = (cube if cube.ndim == 3 else -cube.sel(band="B11")).values
        falls = np.zeros(found.shape)
        for k, *at in np.argwhere(found >= 0):
            since = when[:-1] - when[found[k, *at]]
            before, after = (values[abs(since - side) < 0.5, *at] for side in (-0.501, 0.499))
            falls[k, *at] = np.nan_to_num(np.nanmedian(before) - np.nanmedian(after))
        return np.where(
            falls.max(0) > 0, np.take_along_axis(found, falls.argmax(0)[None], 0)[0], -1
        )

    rng = np.random.default_rng(0)
    for name, method in {
        "`detect_each`": ours,
        "COLD": partial(largest_of, "COLD"),
        "S-CCD": partial(largest_of, "S-CCD"),
        "2% of pixels, on any date": lambda cube: np.where(
            rng.random(stable.shape) < 0.02, rng.integers(0, len(cube), stable.shape), -1
        ),
    }.items():
        cells = []
        for found in map(method, cubes.values()):
            dated = ((when[found] > year - 0.6) & (when[found] < year + 0.8)).sum()
            cells.append(
                f"{dated / np.isfinite(year).sum():.0%} / {(found[stable] >= 0).mean():.1%}"
            )
        row(name, *cells)


def many_changes():
    heading("Time by the count of changes in one series", "Changes", "Found", "Seconds")
    for count in (25, 100, 400):
        rng = np.random.default_rng(count)
        values = rng.choice([-8, 8], count + 1).cumsum().repeat(20) + rng.standard_normal(
            20 * count + 20
        )
        result, seconds = timed(buhda_dask.detect_each, values, max_changes=2 * count)
        row(count, int(result.changes_found), f"{seconds:.2f}")


def more_dates(given):
    heading("Ten times as many dates", "Dates", "Measured", "Target", "")
    cubes = [given["forest"](SEEDS[0], side=192, n=n, patches=70)[0] for n in (184, 1840)]
    cubes[0].buhda.detect_each(season="year")
    turns = [[timed(cube.buhda.detect_each, season="year")[1] for cube in cubes] for _ in range(3)]
    short, long = np.median(turns, axis=0)
    row("184 to 1,840", f"{long / short:.1f}×", "≤ 11", verdict(long <= 11 * short))


def peers(given):
    """The peers run on a corner of the scene, where all are scored. All take three turns, so that
    they meet the machine in the same states."""
    heading("Peers, on one core", "Scene", "Method", "F1", "A pixel costs", "Times `detect_each`")
    for name, options, within, others in (
        ("forest", {"season": "year"}, 1, {"COLD": (ccdc, "COLD"), "S-CCD": (ccdc, "S-CCD")}),
        ("bands", {"season": "year", "bands": "band"}, 1, {"COLD": (ccdc, "COLD")}),
        ("annual", {}, 0, {"LandTrendr": (landtrendr,)}),
    ):
        cube, truth = given[name](SEEDS[0], side=256, patches=320 if name == "annual" else 120)
        cube[..., :64, :].buhda.detect_each(**options)
        corner, turns = cube[..., :48, :96], []
        for _ in range(3):
            result, seconds = timed(cube.buhda.detect_each, **options)
            found = {"`detect_each`": (result.position.values[:, :48, :96], seconds / truth.size)}
            for key, (peer, *more) in others.items():
                positions, seconds = timed(peer, corner, *more)
                found[key] = positions, seconds / (48 * 96)
            turns.append([cost for _, cost in found.values()])
        ours = (costs := np.median(turns, axis=0))[0]
        for (method, (positions, _)), cost in zip(found.items(), costs, strict=True):
            score = given["score"](
                corner[:, 0] if corner.ndim > 3 else corner, truth[:48, :96], positions, within
            )[2]
            row(f"`{name}`", method, f"{score:.2f}", f"{cost * 1e6:.0f} µs", f"{cost / ours:.0f}")


def sloped(rng, case):
    """Every series has a slope of its own. Returns the panel, and the change's position."""
    series, shape, _ = BENDS[case]
    values = rng.standard_normal((200, 2000)) + np.outer(
        np.linspace(0, 2, 200), rng.standard_normal(2000)
    )
    at = int(rng.integers(70, 130))
    if series:
        values[at:, :series] += shape(np.arange(200 - at))[:, None]
    return values, at


def is_right(rng, case):
    values, at = sloped(rng, case)
    found = buhda_dask.detect(values, segments="linear").position.values
    return len(found) == bool(BENDS[case][0]) and all(abs(found - at) <= BENDS[case][2])


def linear(runs=50):
    heading('`segments="linear"`', "Case", "Measured", "Target", "")
    rng = np.random.default_rng(10**6)
    for case in BENDS:
        right = np.mean([is_right(rng, case) for _ in range(runs)])
        row(case, f"{right:.0%} right", "≥ 90%", verdict(right >= 0.9))
    values = buhda_dask.simulate(shape=(200, 2000), changes=[100]).values
    linear, constant = (
        min(timed(buhda_dask.detect, values, segments=kind)[1] for _ in range(5))
        for kind in ("linear", "constant")
    )
    ratio = linear / constant
    row("Time, against the constant model", f"{ratio:.1f}×", "≤ 2.5", verdict(ratio <= 2.5))


def main():
    if not SHARED.is_dir():
        sys.exit(f"{SHARED} is absent")
    warnings.simplefilter("ignore")
    dask.config.set(num_workers=1)
    given = runpy.run_path(SHARED / "trials/scenes.py")
    tables = {table.__name__: partial(table, given) for table in (scenes, forms, more_dates, peers)}
    tables = {"romania": romania, **tables, "many_changes": many_changes, "linear": linear}
    for name in sys.argv[1:] or tables:
        tables[name]()


if __name__ == "__main__":
    main()
