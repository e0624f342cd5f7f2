"""Accuracy on simulated panels: python -m benchmarks.accuracy [TABLE...] [--runs 200] [--seed 0]"""

import argparse
import csv
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import buhda_dask
from buhda_dask._scenarios import SCENARIOS

from . import cases, noises
from .report import heading, row, verdict

PUBLISHED = Path(__file__).resolve().parents[2] / "shared/paper/tables.csv"
VARIANTS = {"BUHDA": "both", "BU-L2": "l2", "BU-Linf": "linf"}
SHORT_WIDTHS = (1, 30, 1000, 100_000)
WALK_STEPS = (0.02, 0.05, 0.1, 0.2)  # in noise scales
ALL_NOISES = noises.NOISES | noises.HARDER_NOISES


def positions(values, **options):
    with warnings.catch_warnings(action="ignore"):
        return buhda_dask.detect(values, **options).position.values


def published():
    """The paper's right count and ARI, by scenario and method; none without its tables."""
    if not PUBLISHED.exists():
        return {}
    with open(PUBLISHED) as file:
        rows = csv.DictReader(file)
        return {(r["scenario"], r["method"]): (float(r["exact"]), float(r["ari"])) for r in rows}


def judged(found, panel):
    truth = panel.attrs["positions"]
    return 100 * (len(found) == len(truth)), noises.adjusted_rand_index(found, truth, len(panel))


def pair(scores):
    return "{:.1f}% / {:.3f}".format(*scores) if np.isfinite(scores).all() else "–"


def paper_run(scenario, seed):
    panel = buhda_dask.simulate(scenario, seed=seed)
    return [judged(positions(panel, method="paper", norm=n), panel) for n in VARIANTS.values()]


def paper(mean_of):
    theirs, rows = published(), []
    columns = [title for name in VARIANTS for title in (name, "published")]
    heading('`method="paper"`: right count / ARI', "Scenario", *columns)
    for scenario in SCENARIOS:
        ours = mean_of(paper_run, scenario)
        known = [theirs.get((scenario, name), (np.nan, np.nan)) for name in VARIANTS]
        rows.append([scores for both in zip(ours, known, strict=True) for scores in both])
        row(scenario, *map(pair, rows[-1]))
    mean = np.mean(rows, axis=0)
    row(f"Mean (≥ 87% / 0.87: {verdict((mean[0] >= [87, 0.87]).all())})", *map(pair, mean))


def robust_run(scenario, seed):
    from .peers import esac

    panel = buhda_dask.simulate(scenario, seed=seed)
    result = buhda_dask.detect(panel)
    low, high = result.position_low.values, result.position_high.values
    covered = [((low <= k) & (k <= high)).any() for k in panel.attrs["positions"]]
    width = (high - low + 1).sum(), len(low)
    ours, peer = judged(result.position.values, panel), judged(esac(panel.values), panel)
    return *ours, *peer, 100 * np.mean(covered), *width


def robust(mean_of):
    theirs, rows = published(), []
    columns = ("Default", "skchange's ESAC", "BUHDA, published", "Coverage", "Width, in steps")
    heading("The default method: right count / ARI", "Scenario", *columns)

    def show(name, r):
        row(name, pair(r[:2]), pair(r[2:4]), pair(r[7:]), f"{r[4]:.1f}%", f"{r[5] / r[6]:.1f}")

    for scenario in SCENARIOS:
        rows.append(
            [*mean_of(robust_run, scenario), *theirs.get((scenario, "BUHDA"), [np.nan] * 2)]
        )
        show(scenario, rows[-1])
    mean = np.mean(rows, axis=0)
    met = mean[0] >= 96 and mean[1] >= 0.965 and mean[4] >= 90
    show(f"Mean (≥ 96% / 0.965: {verdict(met)})", mean)


def noise_run(name, seed):
    rng, make = np.random.default_rng([seed, *name.encode()]), ALL_NOISES[name]
    alarms = [len(positions(make(rng, 200, p))) > 0 for p in (1, 50, 2500)]
    if name not in noises.NOISES:
        return 100 * np.array(alarms)
    found = positions(noises.with_three_changes(rng, make))
    exact = len(found) == 3 and np.abs(found - noises.THREE_CHANGES).max() <= 3
    return 100 * np.array([*alarms, exact])


def noise(mean_of):
    heading("False alarms (≤ 10%) and power (≥ 90%)", "Noise", "p = 1", "50", "2,500", "Power", "")
    for name in noises.NOISES:
        rates = mean_of(noise_run, name)
        met = rates[:3].max() <= 10 and rates[3] >= (50 if name == "factors, AR(1)" else 90)
        row(name, *(f"{rate:.1f}%" for rate in rates), verdict(met))


def harder(mean_of):
    heading("False alarms on harder noise (≤ 10%)", "Noise", "p = 1", "50", "2,500", "")
    for name in noises.HARDER_NOISES:
        rates = mean_of(noise_run, name)
        row(name, *(f"{rate:.1f}%" for rate in rates), verdict(rates.max() <= 10))


def case_run(name, seed):
    """A quiet case's alarm, or a changing one's F1."""
    rng = np.random.default_rng([seed, *name.encode()])
    if name in cases.QUIET:
        return len(positions(cases.QUIET[name](rng))) > 0
    case = cases.CHANGING[name]
    return cases.f1(positions(case.make(rng), **case.options), case.truth, case.within)


def quiet(mean_of):
    heading("Unlike series and drift: false alarms (≤ 10%)", "Case", "Measured", "")
    for name in cases.QUIET:
        rate = mean_of(case_run, name)
        row(name, f"{rate:.1%}", verdict(rate <= 0.1))


def walks_run(p, seed):
    rng = np.random.default_rng([seed, p])
    return [len(positions(cases.faint_walks(rng, 200, p, step))) > 0 for step in WALK_STEPS]


def walks(mean_of):
    heading(
        "A faint walk in each series: false alarms, by its step", "Series", *map(str, WALK_STEPS)
    )
    for p in (4, 100, 3000):
        row(f"{p:,}", *(f"{rate:.0%}" for rate in mean_of(walks_run, p)))


def changing(mean_of):
    heading("Crowded and masked changes", "Case", "F1", "Target", "")
    for name, case in cases.CHANGING.items():
        score = mean_of(case_run, name)
        row(name, f"{score:.3f}", f"≥ {case.least_f1}", verdict(score >= case.least_f1))


def gradual_run(name, seed):
    make, truth = cases.GRADUAL[name]
    with warnings.catch_warnings(action="ignore"):
        result = buhda_dask.detect(make(np.random.default_rng([seed, *name.encode()])))
    return cases.has_ramps(result, truth)


def gradual(mean_of):
    heading("Gradual changes: runs with the right ramps (≥ 85%)", "Case", "Measured", "")
    for name in cases.GRADUAL:
        rate = mean_of(gradual_run, name)
        row(name, f"{rate:.0%}", verdict(rate >= 0.85))


def task_run(name, seed):
    """The numbers of edges that are found, of changes, and of edges."""
    task = cases.TASKS[name]
    values = cases.response_to(np.random.default_rng([seed, *name.encode()]), task)
    found = buhda_dask.segment(values).position.values
    edges = np.flatnonzero(np.diff(task)) + 1
    return cases.matches(found, edges, 2), len(found), len(edges)


def tasks(mean_of):
    heading("`segment`: block designs in slow noise", "Task", "Found", "Precision")
    for name in cases.TASKS:
        right, found, edges = mean_of(task_run, name)
        row(name, f"{right / edges:.0%}", f"{right / found:.0%}")


def short_run(n, seed):
    rng = np.random.default_rng([seed, n])
    return [len(positions(rng.standard_normal((n, p), np.float32))) > 0 for p in SHORT_WIDTHS]


def short(mean_of):
    heading(
        "Short panels of white noise: false alarms (≤ 10%)",
        "Steps",
        *(f"p = {p:,}" for p in SHORT_WIDTHS),
        "",
    )
    rates = np.array([mean_of(short_run, n, 100) for n in range(8, 41)])
    for first, last in ((8, 11), (12, 16), (17, 24), (25, 40)):
        worst = rates[first - 8 : last - 7].max(axis=0)
        row(
            f"Worst of {first} to {last}",
            *(f"{rate:.0%}" for rate in worst),
            verdict(worst.max() <= 0.1),
        )


def frequent_run(_, seed):
    found = positions(noises.with_frequent_changes(np.random.default_rng(seed)))
    return 100 * (len(found) == 49 and np.abs(found - noises.FREQUENT_CHANGES).max() <= 3)


def wide_run(case, seed):
    """Whether the run is wrong."""
    p = 10**5 if case == "paper" else 10**6
    values = np.random.default_rng(seed).standard_normal((100, p), np.float32)
    if case == "power":
        values[30:] += 0.2
        values[70:, :2] += 4
        found = positions(values)
        return len(found) != 2 or np.abs(found - [30, 70]).max() > 3
    if case == "AR(1)":
        values = noises.ar1(values, 0.5)
    return len(positions(values, method="paper" if case == "paper" else "robust")) > 0


def extremes(mean_of):
    heading("Extremes", "Case", "Measured", "Target", "")
    rate = mean_of(frequent_run, None)
    row("49 changes, 12 steps apart: all and no more", f"{rate:.1f}%", "≥ 85%", verdict(rate >= 85))
    for case, title, runs, most in (
        ("Gaussian", "False alarms, p = 10⁶, Gaussian", 10, 1),
        ("AR(1)", "False alarms, p = 10⁶, AR(1) 0.5", 10, 1),
        ("power", "Misses, p = 10⁶: +0.2 in all, +4 in two", 10, 0),
        ("paper", 'False alarms, p = 10⁵, `method="paper"`', 20, 4),
    ):
        wrong = round(runs * mean_of(wide_run, case, runs))
        row(title, f"{wrong} of {runs}", f"≤ {most}", verdict(wrong <= most))


def processes():
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", DASK_NUM_WORKERS="1")
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def main():
    tables = {
        table.__name__: table
        for table in (
            paper,
            robust,
            noise,
            harder,
            quiet,
            walks,
            changing,
            gradual,
            tasks,
            short,
            extremes,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=", ".join(tables))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with processes() as pool:

        def mean_of(run, case, runs=given.runs):
            first = 10**6 * (given.seed + 1)  # apart from the seeds of the tests
            seeds = range(first, first + runs)
            return np.mean(list(pool.map(partial(run, case), seeds, chunksize=5)), axis=0)

        for name in given.tables or tables:
            tables[name](mean_of)


if __name__ == "__main__":
    main()
