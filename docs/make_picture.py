"""Draws the README's picture: python docs/make_picture.py"""

from pathlib import Path

from matplotlib import pyplot

import buhda_dask

cube = buhda_dask.simulate(shape=(200, 96, 96), size=[1.5, 4, -2], share=[0.3, 0.004, 0.1], seed=3)
result = cube.buhda.detect()
figure, axes = pyplot.subplot_mosaic("aa;bc", figsize=(9, 6.6), layout="constrained")
result.buhda.plot(cube, ax=axes["a"], series=18)
result.buhda.plot_map(2, ax=axes["b"])
result.buhda.plot_map(ax=axes["c"])
figure.savefig(Path(__file__).with_name("summary.png"), dpi=90)
