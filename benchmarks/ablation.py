"""What each part of the default method earns: python -m benchmarks.ablation"""

import argparse
import contextlib
import warnings
from functools import partial
from unittest import mock

import numpy as np

import buhda_dask
from buhda_dask.shared.accounts import Verdict

from . import accuracy, real_data
from .report import heading, row

_SHARED, _ANALYSIS = "buhda_dask.shared", "buhda_dask.pipeline.analysis"
REMOVED = {
    "Nothing": {},
    "The views": {
        f"{_SHARED}.patterns.explain": lambda _, changes, own, __: Verdict(
            changes[own], np.full(own.sum(), 99.0), 0.0, 0, True
        )
    },
    "The scan's sharp dates": {f"{_ANALYSIS}.sharp_dates": lambda *_: np.empty(0, int)},
    "Clusters of outliers": {f"{_SHARED}.patterns._beyond_outliers": lambda _, v, __: v.log_odds},
    "Known dates among few series": {f"{_SHARED}.search.ALIGNED": np.inf},
    "Rhythms": {f"{_SHARED}.accounts.rhythms_in": lambda *_: []},
    "The credit of white noise": {f"{_SHARED}.patterns.PLAIN_CREDIT": 0.0},
    "Each series' departures": {
        "buhda_dask.model.fitting.mixture_shares": lambda known: np.eye(len(known))[0]
    },
    "Noisy dates": {"buhda_dask.model.fitting.date_levels": lambda _, seen, __: np.ones(len(seen))},
    "Noisy stretches in a view": {
        f"{_SHARED}.patterns.noise_levels": lambda x, variance, *_: (np.ones(len(x)), variance - 1)
    },
    "Tilts": {"buhda_dask.model.fitting.tilt_between": lambda *_: None},
    "Rounds of refitting": {f"{_ANALYSIS}.MOST_ROUNDS": 1},
    "Splits of each segment": {f"{_SHARED}.search.Search.with_splits": lambda _, edges: edges},
    "The credit of a wide panel": {f"{_SHARED}.patterns.WIDE_CREDIT": 0.0},
    "Pooling views": {f"{_SHARED}.patterns.ALIGNED": np.inf},
    "The step-up": {f"{_SHARED}.confirmation._step_up": lambda *_: 0.0},
    "The S-curve": {"buhda_dask.forms.sigmoid.Sigmoid.segments": "none"},
}
QUIET = (
    "one random walk in all",
    "a hazy stretch",
    "2% of series slow",
    "all random walks",
    "all faint walks",
)
CHANGING = (
    "blocks of 8, size 3",
    "a drop, then regrowth",
    "a step among slow series",
    "3 series: 12 steps of 2.5",
)
GRADUAL = ("a ramp of 10 over 50 steps", "half a cosine")
TITLES = (
    *(f"Alarms: {name}" for name in QUIET),
    *(f"F1: {name}" for name in CHANGING),
    *(f"Right: {name}" for name in GRADUAL),
    "Right count: Freq-mixed3",
    "Alarms: rain",
    "F1: task fMRI",
    "Found: Haxby",
    "Found: Haxby, together",
)


def rain(rng):
    return len(accuracy.positions(accuracy.ALL_NOISES["rain, 95% zeros"](rng, 200, 2500))) > 0


def without(seeds, part):
    warnings.simplefilter("ignore")
    scan = buhda_dask.open_panel(real_data.DATA / "haxby_slice_bold.nii.gz").compute()
    with contextlib.ExitStack() as stack:
        for target, stand_in in REMOVED[part].items():
            stack.enter_context(mock.patch(target, stand_in))
        runs = [[accuracy.case_run(name, seed) for seed in seeds] for name in QUIET + CHANGING]
        runs += [[accuracy.gradual_run(name, seed) for seed in seeds] for name in GRADUAL]
        panels = (buhda_dask.simulate("Freq-mixed3", seed=seed) for seed in seeds)
        runs.append([accuracy.judged(accuracy.positions(p), p)[0] / 100 for p in panels])
        runs.append([rain(np.random.default_rng(seed)) for seed in seeds])
        task = real_data.averaged_task_score(buhda_dask.detect)
        haxby = real_data.task_scores(real_data.each_run_alone(scan))[0]
        together = real_data.task_scores(real_data.together(scan))[0]
    return *np.mean(runs, axis=1), task, haxby, together


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    seeds = range(10**6, 10**6 + parser.parse_args().runs)
    heading("Each part removed in turn", "Removed", *TITLES)
    with accuracy.processes() as pool:
        for part, means in zip(REMOVED, pool.map(partial(without, seeds), REMOVED), strict=True):
            row(part, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    main()
