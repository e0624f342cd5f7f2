"""The date of forest loss in a Sentinel-2 stack: python sentinel2_clearings.py STACK.nc

The file has `ndvi` (time, y, x), with clouds as NaN. The Copernicus Data Space publishes the
images, and the Python package nrt has a small stack of a Romanian forest.
"""

import sys

import rioxarray  # noqa: F401  (adds .rio)

import buhda_dask

ndvi = buhda_dask.open_panel(sys.argv[1], var="ndvi")
each = ndvi.buhda.detect_each(season="year").compute()
loss = each.buhda.largest(direction="down")
print(loss.time_after.dt.year.to_series().value_counts().sort_index().rename("pixels_cleared"))

year = loss.time_after.dt.year + (loss.time_after.dt.dayofyear - 1) / 365.25
year.rename("date of loss").rio.write_nodata(float("nan")).rio.to_raster("date_of_loss.tif")
each.buhda.plot_map(direction="down").figure.savefig("sentinel2_clearings.png")
