"""One block of series: scale, gaps, season and contrasts. Compiled. No Dask, no xarray."""
