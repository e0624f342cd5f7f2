"""What each part of the default method earns: python -m benchmarks.ablation"""

import argparse
import contextlib
import warnings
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
    "Rhythms": {f"{_SHARED}.accounts.rhythm_of": lambda *_: None},
    "The credit of white noise": {f"{_SHARED}.patterns.PLAIN_CREDIT": 0.0},
    "Each series' departures": {
        "buhda_dask.model.fitting.mixture_shares": lambda known: np.eye(len(known))[0]
    },
    "Noisy dates": {"buhda_dask.model.fitting.date_levels": lambda _, seen, __: np.ones(len(seen))},
    "Noisy stretches in a view": {
        f"{_SHARED}.patterns.noise_levels": lambda x, variance, *_: (np.ones(len(x)), variance - 1)
    },
    "Rounds of refitting": {f"{_ANALYSIS}.MOST_ROUNDS": 1},
}
QUIET = ("one random walk in all", "a hazy stretch", "2% of series slow")
CHANGING = ("blocks of 8, size 3", "blocks of 5, size 4, in 1%", "a step among slow series")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    seeds = range(10**6, 10**6 + parser.parse_args().runs)
    warnings.simplefilter("ignore")
    titles = [*(f"Alarms: {name}" for name in QUIET), *(f"F1: {name}" for name in CHANGING)]
    titles += ["Right count: Freq-mixed3", "F1: task fMRI"]
    heading("Each part removed in turn", "Removed", *titles)
    for part, stand_ins in REMOVED.items():
        with contextlib.ExitStack() as stack:
            for target, stand_in in stand_ins.items():
                stack.enter_context(mock.patch(target, stand_in))
            means = [np.mean([accuracy.case_run(n, s) for s in seeds]) for n in QUIET + CHANGING]
            panels = (buhda_dask.simulate("Freq-mixed3", seed=seed) for seed in seeds)
            means.append(
                np.mean([accuracy.judged(accuracy.positions(p), p)[0] for p in panels]) / 100
            )
            means.append(real_data.averaged_task_score(buhda_dask.detect))
        row(part, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    main()
