"""The driver: tree, thresholds, pruning and refinement, in O(n) state. No Dask, no xarray."""
