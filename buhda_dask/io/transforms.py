"""Logarithms and differences, for data whose changes are in growth and not in level."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from .._errors import InputError
from ..inputs import times

TRANSFORMS = ("log", "diff", "log-return")


def transformed(array: xr.DataArray, dim: Hashable, transform: str) -> xr.DataArray:
    """Return the logarithm, the differences or the log returns of each series along `dim`."""
    attrs = {
        key: value for key, value in array.attrs.items() if key != "units" or transform == "diff"
    }
    if array.dtype.kind not in "biuf":
        raise InputError(f"cannot take the {transform} of values of type {array.dtype}")
    if dim in array.coords:
        times.check_order(array[dim].values, dim, array.encoding.get(times.UNSORTED_AT))
    values = array.astype(np.float64)
    if transform != "diff":
        if array.chunks is None and (bad := np.argwhere(values.values <= 0)).size:
            at = zip(array.dims, bad[0], strict=True)
            place = ", ".join(f"{d} {times.spelled(array[d].values[i])}" for d, i in at)
            raise InputError(
                f"{transform} needs positive values, but there is {values.values[*bad[0]]:g} at "
                f"{place}: use diff, or leave that series out"
            )
        values = xr.apply_ufunc(_log, values, dask="parallelized", output_dtypes=[np.float64])
    if transform != "log":
        values = values.diff(dim)
    values.attrs = attrs | {"transform_applied": transform}
    values.encoding = {}
    return values


def _log(values: np.ndarray) -> np.ndarray:
    """What has no logarithm becomes -∞, which `detect` counts as a gap and warns of."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))
