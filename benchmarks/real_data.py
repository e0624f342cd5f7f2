"""The real panels of ../shared/data: python -m benchmarks.real_data"""

import itertools
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from buhda_dask import open_panel

from .cases import f1
from .report import heading, row, trials, verdict

DATA = Path(__file__).resolve().parents[2] / "shared/data"
RUN_LOG = (60, 96, 114, 174, 204, 240, 258, 317)  # by the annotators of the Turing dataset


def farthest(result, known):
    return max(np.abs(result.position.values - position).min() for position in known)


def months(result):
    return ", ".join(result.time_after.dt.strftime("%Y-%m").values)


def averaged_task_score(call):
    """The stimulus switches every 16 volumes, and the blood follows two later."""
    found = call(pd.read_csv(DATA / "astsa_fmri1.csv").values[:, 1:]).position.values
    return f1(found, range(18, 128, 16), 3)


def romania():
    """The scene; its indices; each lost pixel's year, or NaN; and the stable pixels."""
    summers = trials("real").summers
    scene = xr.open_dataset(DATA / "s2_romania_20m.nc", decode_coords="all").load()
    ndvi, ndmi = ((scene.B8A - scene[b]) / (scene.B8A + scene[b]) for b in ("B4", "B11"))
    (green, base), (moist, _) = summers(ndvi), summers(ndmi)
    lost = (base > 0.75) & (moist > 0.15) & (green > 0.1)
    stable = (base > 0.75) & (np.maximum(abs(moist), abs(green)).max("year") < 0.07)
    year = lost.idxmax("year").where(lost.any("year"))
    return scene, {"NDVI": ndvi, "NDMI": ndmi}, year.values, stable.values


def labelled():
    heading("`detect` on labelled data", "Case", "Measured", "Floor", "Others")
    for name, (figure, floor, others) in trials("real").ROWS.items():
        if name.startswith("detect"):
            row(name.removeprefix("detect: "), f"{figure():.2f}", floor, others)


def sentinel_answers(runs=10):
    """For masks that drop 2% of the pixels."""
    scene = open_panel(DATA / "s2_romania_10m.nc", var="ndvi").compute()
    masks = np.random.default_rng(0).random((runs, *scene.shape[1:])) > 0.02
    return [scene.buhda.detect(season="year", mask=mask) for mask in masks]


def agreement(results):
    pairs = itertools.combinations([result.position.values for result in results], 2)
    return np.mean([f1(one, other, 2) for one, other in pairs])


def stability():
    results = sentinel_answers()
    counts = [result.sizes["change"] for result in results]
    heading("Sentinel-2, over 10 masks", "Changes", "Mean pairwise F1", "Target", "")
    score = agreement(results)
    row(f"{min(counts)} to {max(counts)}", f"{score:.2f}", "≥ 0.9", verdict(score >= 0.9))


def main():
    if not DATA.is_dir():
        sys.exit(f"{DATA} is absent")
    warnings.simplefilter("ignore")
    labelled()
    stability()
    heading("Real data", "Panel", "Options", "Changes", "Where")

    def show(name, panel, where, **options):
        result = panel.buhda.detect(**options)
        given = ", ".join(f"`{key}={value!r}`" for key, value in options.items()).replace("'", '"')
        row(name, given, result.sizes["change"], where(result))

    pace = open_panel(DATA / "tcpd_run_log.csv", var="Pace")
    show("A runner's pace", pace, lambda r: f"the 8 annotated, within {farthest(r, RUN_LOG)} steps")
    scan, joins = open_panel(DATA / "haxby_slice_bold.nii.gz"), range(121, 1452, 121)
    for options in ({}, {"method": "paper"}):
        show("fMRI", scan, lambda r: f"{np.isin(joins, r.position).sum()} of 11 joins", **options)
    forest = open_panel(DATA / "s2_romania_10m.nc", var="ndvi")
    show("Sentinel-2, Romania", forest, months, season="year")
    show("MODIS, Chile", open_panel(DATA / "modis_chile_megadrought.nc"), months, season="year")
    returns = open_panel(DATA / "london_hpi.csv", transform="log-return")
    show("London returns", returns, months, method="paper", pca=True)
    show("London returns", returns, months)


if __name__ == "__main__":
    main()
