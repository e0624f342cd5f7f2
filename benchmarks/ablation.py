"""What each part of the default method earns: python -m benchmarks.ablation"""

import argparse
import contextlib
import warnings
from unittest import mock

import numpy as np

from . import accuracy
from .report import heading, row

_ROBUST = "buhda_dask.stats.robust"
REMOVED = {
    "Nothing": {},
    "The sharpness test": {
        f"{_ROBUST}.search.sharpness": lambda _, __, t, *rest: np.full(len(t), 99.0)
    },
    "The scan's sharp dates": {
        "buhda_dask.pipeline.robust.sharp_dates": lambda *_: np.empty(0, int)
    },
    "Switching patterns": {"buhda_dask.pipeline.robust.switches": lambda _, edges, __: edges[:0]},
    "Each series' departures": {
        f"{_ROBUST}.fitting.mixture_shares": lambda known: np.eye(len(known))[0]
    },
    "Noisy dates": {f"{_ROBUST}.fitting.date_levels": lambda _, seen, __: np.ones(len(seen))},
    "Rounds of refitting": {"buhda_dask.pipeline.robust.MOST_ROUNDS": 1},
}
QUIET = ("one random walk in all", "a hazy stretch", "2% of series slow")
CHANGING = ("blocks of 8, size 3", "blocks of 5, size 4, in 1%", "a step among slow series")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    seeds = range(10**6, 10**6 + parser.parse_args().runs)
    warnings.simplefilter("ignore")
    titles = [*(f"Alarms: {name}" for name in QUIET), *(f"F1: {name}" for name in CHANGING)]
    heading("Each part removed in turn", "Removed", *titles)
    for part, stand_ins in REMOVED.items():
        with contextlib.ExitStack() as stack:
            for target, stand_in in stand_ins.items():
                stack.enter_context(mock.patch(target, stand_in))
            means = [np.mean([accuracy.case_run(n, s) for s in seeds]) for n in QUIET + CHANGING]
        row(part, *(f"{mean:.2f}" for mean in means))


if __name__ == "__main__":
    main()
