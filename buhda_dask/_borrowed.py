"""The private names of other packages that have no public route.

`tests/test_borrowed.py` fails if any of them changes its meaning.
"""

from typing import Any

import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

# netcdf-c and HDF5 are not thread-safe. xarray holds this while it reads a user's own NetCDF array.
NETCDF_LOCK: Any = NETCDF4_PYTHON_LOCK

# Compiles a numba function without reference counts.
NO_REFERENCE_COUNTS = {"_nrt": False}


def is_in_memory(array: xr.DataArray) -> bool:
    """False for an array that xarray would still have to load from its file."""
    return bool(array.variable._in_memory)
