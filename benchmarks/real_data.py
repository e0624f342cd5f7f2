"""The real panels of ../shared/data: python -m benchmarks.real_data"""

import sys
from pathlib import Path

import numpy as np

from buhda_dask import open_panel

from .report import heading, row

DATA = Path(__file__).resolve().parents[2] / "shared/data"
RUN_LOG = (60, 96, 114, 174, 204, 240, 258, 317)  # by the annotators of the Turing dataset


def farthest(result, known):
    return max(np.abs(result.position.values - position).min() for position in known)


def months(result):
    return ", ".join(result.time_after.dt.strftime("%Y-%m").values)


def main():
    if not DATA.is_dir():
        sys.exit(f"{DATA} is absent")
    heading("Real data", "Panel", "Options", "Changes", "Where")

    def show(name, panel, where, **options):
        result = panel.buhda.detect(**options)
        given = ", ".join(f"`{key}={value!r}`" for key, value in options.items()).replace("'", '"')
        row(name, given, result.sizes["change"], where(result))

    pace = open_panel(DATA / "tcpd_run_log.csv", var="Pace")
    show("A runner's pace", pace, lambda r: f"the 8 annotated, within {farthest(r, RUN_LOG)} steps")
    scan, joins = open_panel(DATA / "haxby_slice_bold.nii.gz"), range(121, 1452, 121)
    for options in ({}, {"method": "paper"}):
        show("fMRI", scan, lambda r: f"the 11 run joins, within {farthest(r, joins)}", **options)
    forest = open_panel(DATA / "s2_romania_10m.nc", var="ndvi")
    show("Sentinel-2, Romania", forest, months, season="year")
    show("MODIS, Chile", open_panel(DATA / "modis_chile_megadrought.nc"), months, season="year")
    returns = open_panel(DATA / "london_hpi.csv", transform="log-return")
    show("London returns", returns, months, method="paper", pca=True)
    show("London returns", returns, months)


if __name__ == "__main__":
    main()
