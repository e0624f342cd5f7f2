"""Forest clearings in a Sentinel-2 stack: python sentinel2_clearings.py STACK.nc

The file has `ndvi` (time, y, x), with clouds as NaN. The Copernicus Data Space publishes the
images, and the Python package nrt has a small stack of a Romanian forest.
"""

import sys

from matplotlib import pyplot

import buhda_dask

ndvi = buhda_dask.open_panel(sys.argv[1], var="ndvi")
result = ndvi.buhda.detect(season="year").compute()
cleared = (result.changed & (result.jump < -0.1)).sum(["y", "x"])
print(result.buhda.table()[["time_before", "time_after", "kind"]].assign(pixels_cleared=cleared))

count = result.sizes["change"]
figure = pyplot.figure(figsize=(15, 4 * (count // 3 + 1)), layout="constrained")
for i, change in enumerate([*range(count), None], 1):
    result.buhda.plot_map(change, ax=figure.add_subplot(count // 3 + 1, 3, i))
figure.savefig("sentinel2_clearings.png")
