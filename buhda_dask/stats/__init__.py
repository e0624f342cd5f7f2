"""All the statistics that run on the driver, in O(n) state. No Dask, no xarray."""
