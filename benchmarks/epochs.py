"""`segment` beside its peers and an even grid: python -m benchmarks.epochs [TABLE...]"""

import sys
import warnings

import numpy as np
import ruptures

import buhda_dask
from buhda_dask._scenarios import SCENARIOS
from buhda_dask.derived import DERIVED

from . import cases, noises
from .report import heading, row, trials, verdict


def ours(values, **options):
    return buhda_dask.segment(values, **options).position.values


def _standardised(values):
    values = np.asarray(values, float).reshape(len(values), -1)
    values = values[:, np.nanstd(values, 0) > 0]
    return np.nan_to_num((values - np.nanmean(values, 0)) / np.nanstd(values, 0))


def pelt(values):
    """With the BIC's penalty."""
    n, p = (values := _standardised(values)).shape
    return ruptures.KernelCPD(min_size=4).fit(values).predict(pen=(p + 1) * np.log(n))[:-1]


def kernel(values):
    """ruptures' Gaussian kernel, which sees any change of distribution, with a penalty of log n."""
    fitted = ruptures.KernelCPD("rbf", min_size=4).fit(_standardised(values))
    return fitted.predict(pen=np.log(len(values)))[:-1]


def _panels():
    """Yield each name, its (values, truth) cases, the steps allowed, our options and the floor."""
    real, kinds, both = trials("real"), trials("kinds"), {"of": ["mean", "variance"]}
    yield "Task fMRI, averaged", real.averaged_task(), 2, {}, 0.85
    yield "Task fMRI, 26 single runs", real.single_subjects(), 2, {}, 0.58
    yield "Sight and sound", real.sight_and_sound(), 2, {}, 0.85
    yield "Haxby's runs", real.haxby(), 2, {"trend": 1}, 0.6
    yield "Valves", real.labelled("skab"), 30, {}, 0.5
    yield "Motion capture", real.labelled("mocap"), 10, {}, 0.55
    yield "The same, with variance", real.labelled("mocap"), 10, both, 0.8
    yield "Bees, with variance", real.labelled("bees"), 10, both, 0.65
    yield "A plant, with spectrum", real.labelled("plant"), 20, {"of": ["mean", "spectrum"]}, 0.4
    yield "Simulated: uneven blocks", kinds.cases(kinds.uneven_blocks, seed=7), 2, {}, 0.6
    yield "Simulated: smooth events", kinds.cases(cases.smooth_events, 5, seed=7), 3, {}, 0.5
    for of, make in {
        "variance": kinds.louder,
        "spectrum": kinds.slower,
        "correlation": kinds.connected,
    }.items():
        yield f"Simulated: {of}", kinds.cases(make, seed=7), 10, {"of": of}, 0.8


def real():
    marked = trials("marked")
    heading("Marked series", "Method", "F1", "Covering")
    methods = {"`segment`": ours, "PELT": pelt, "Kernel": kernel, "No change": lambda _: []}
    for name, method in methods.items():
        row(name, *(f"{x:.2f}" for x in marked.score(marked.shared_series(), method)))
    heading("F1", "Panel", "`segment`", "PELT", "Kernel", "Even grid, told the count", "Floor")
    for name, panels, within, options, floor in _panels():
        hits, sizes = np.zeros((2, 4))
        for values, truth in panels:
            grid = np.linspace(0, len(values), len(truth) + 2)[1:-1].round()
            answers = ours(values, **options), pelt(values), kernel(values), grid
            hits += [marked.matched(truth, found, within) for found in answers]
            sizes += [len(truth) + len(found) for found in answers]
        scores = 2 * hits / sizes
        row(name, *(f"{score:.2f}" for score in scores), f"{floor}: {verdict(scores[0] >= floor)}")


def white():
    widths, rng = (1, 3, 30, 1000, 100_000), np.random.default_rng(10**6)
    heading("White noise that is cut (≤ 10%)", "`of`", "Steps", *(f"p = {p:,}" for p in widths))
    for of in DERIVED:
        for n in (40, 200):
            cells = []
            for p in widths:
                runs, shape = (
                    40 if p < 1000 else 10 if p == 1000 else 2,
                    (n, max(p, 1 + DERIVED[of].is_of_pairs)),
                )
                cut = sum(
                    len(ours(rng.standard_normal(shape, "f4"), of=of)) > 0 for _ in range(runs)
                )
                cells.append(f"{cut} of {runs}")
            row(of, n, *cells)


def scenarios(runs=20):
    scores = []
    for name in SCENARIOS:
        for seed in range(10**6, 10**6 + runs):
            panel = buhda_dask.simulate(name, seed=seed)
            scores.append(
                noises.adjusted_rand_index(ours(panel), panel.attrs["positions"], len(panel))
            )
    heading("The paper's scenarios", "ARI", "Target", "")
    row(f"{np.mean(scores):.3f}", "≥ 0.95", verdict(np.mean(scores) >= 0.95))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables = {table.__name__: table for table in (real, white, scenarios)}
    for name in sys.argv[1:] or tables:
        tables[name]()
