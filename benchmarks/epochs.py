"""`segment` beside PELT and an even grid: python -m benchmarks.epochs [TABLE...]"""

import sys
import warnings

import numpy as np
import ruptures

import buhda_dask
from buhda_dask._scenarios import SCENARIOS

from . import noises
from .report import heading, row, trials, verdict


def ours(values, count=None):
    return buhda_dask.segment(values, n_changes=count).position.values


def pelt(values, count=None):
    """On standardised series, with the BIC's penalty; or the best so many."""
    values = np.nan_to_num((values - np.nanmean(values, 0)) / (np.nanstd(values, 0) + 1e-12))
    n, p = values.reshape(len(values), -1).shape
    fitted = ruptures.KernelCPD(min_size=4).fit(values.reshape(n, p))
    return (fitted.predict(pen=(p + 1) * np.log(n)) if count is None else fitted.predict(count))[
        :-1
    ]


def real():
    given = trials("real")
    heading("Marked series", "Method", "F1", "Covering")
    for name, method in (("`segment`", ours), ("PELT", pelt), ("No change", lambda _: [])):
        row(name, *(f"{x:.2f}" for x in given.marked.score(given.marked.shared_series(), method)))
    rng = np.random.default_rng(0)
    heading("F1 on labelled panels", "Panel", "`segment`", "PELT", "As many cuts at random")
    for name, cases, within, is_told in (
        ("Task fMRI, averaged", given.averaged_task(), 2, False),
        ("Task fMRI, 26 single runs", given.single_subjects(), 2, False),
        ("Motion capture", given.labelled("mocap"), 10, False),
        ("Motion capture, told the count", given.labelled("mocap"), 10, True),
        ("Valves", given.labelled("skab"), 30, False),
    ):
        answers = [
            [(method(x, len(truth) if is_told else None), truth) for x, truth in cases]
            for method in (ours, pelt)
        ]
        answers.append([(rng.choice(len(x), len(t), replace=False), t) for x, t in cases * 50])
        hits = [sum(given.marked.matched(t, f, within) for f, t in own) for own in answers]
        sizes = [sum(len(f) + len(t) for f, t in own) for own in answers]
        row(name, *(f"{2 * a / b:.2f}" for a, b in zip(hits, sizes, strict=True)))
    returns = buhda_dask.open_panel(given.DATA / "london_hpi.csv", transform="log-return")
    print("\nLondon's returns:", *returns.buhda.segment().time_after.dt.strftime("%Y-%m").values)


def white():
    widths, rng = (1, 3, 30, 1000, 100_000), np.random.default_rng(10**6)
    heading("White noise that is cut (≤ 10%)", "Steps", *(f"p = {p:,}" for p in widths))
    for n in (20, 100, 2000):
        runs = [100 if n * p <= 3000 else 20 if n * p <= 10**6 else 3 for p in widths]
        cut = [
            sum(len(ours(rng.standard_normal((n, p), "f4"))) > 0 for _ in range(count))
            for p, count in zip(widths, runs, strict=True)
        ]
        row(n, *(f"{a} of {b}" for a, b in zip(cut, runs, strict=True)))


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
