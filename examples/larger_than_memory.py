"""A cube larger than its workers' memory: python larger_than_memory.py CUBE.zarr [SIDE]

If there is no such store, this simulates one of 300 × SIDE × SIDE values: 5 GB for the default of
2,048. Digital Earth Africa and the Planetary Computer publish real stacks of this size.
"""

import os
import sys

from distributed import Client

import buhda_dask

if __name__ == "__main__":
    path, side = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 2048
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1GB", **loopback):
        if not os.path.exists(path):
            made = buhda_dask.simulate(shape=(300, side, side), chunks={"y": 128, "x": 128})
            made.to_zarr(path, consolidated=False)
        result = buhda_dask.open_panel(path).buhda.detect()
        print(result.buhda.table().to_string())
        result.to_zarr("changes.zarr", mode="w", consolidated=False)  # one more read
