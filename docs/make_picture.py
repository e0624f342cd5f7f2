"""Draws the README's picture: python docs/make_picture.py"""

from pathlib import Path

from matplotlib import pyplot

import buhda_dask

ndvi = buhda_dask.simulate("forest")
each = ndvi.buhda.detect_each(season="year")
figure, (left, right) = pyplot.subplots(
    1, 2, figsize=(11, 4), width_ratios=[1, 1.3], layout="constrained"
)
each.buhda.plot_map(ax=left, direction="down")
pixel = each.buhda.largest("down").strength.argmax(["y", "x"])
right.plot(ndvi.time, ndvi[pixel], ".", color="0.5", label="observed")
right.plot(ndvi.time, each.buhda.fitted(full=True).compute()[pixel], color="#0072B2", label="fit")
right.set_title("One pixel's NDVI", loc="left")
right.legend(frameon=False)
figure.savefig(Path(__file__).with_name("summary.png"), dpi=85)
