"""A result that was masked with xarray's `where`, as a result again.

`where` turns whole numbers into floats, and spreads every variable over its condition's dimensions.
"""

from typing import Any

import numpy as np
import xarray as xr

from .._errors import InputError
from ..forms import NO_CHANGE
from ..model.usable import Status

# What stands in each variable of whole numbers where there is no change, and its type.
PADDING: dict[str, Any] = {
    **dict.fromkeys(("position", "duration", "step_confirmed"), np.int32(-1)),
    "form": np.uint8(NO_CHANGE),
    "level_sign": np.int8(0),
}
_OF_A_BAND = ("level_sign", "jump", "level_before", "slope_after")
_OF_A_CHANGE = (*PADDING, "time_before", "time_after", "time_end", "time_confirmed", "strength")


def unmasked(result: xr.Dataset) -> xr.Dataset:
    """Return the result itself, unless it was masked. A masked one keeps only its changes."""
    if result["position"].dtype.kind != "f":
        return result
    if "each" not in result.attrs:
        raise InputError(
            "this result was masked with where, which spoils its table of changes: use "
            "result.buhda.select(where=...) instead"
        )
    bands = [result.attrs["bands"]] if result.attrs.get("bands") in result.dims else []
    is_change = (result["position"] >= 0).any(set(bands) & set(result["position"].dims))
    variables = {}
    for name in (name for name in (*_OF_A_CHANGE, *_OF_A_BAND) if name in result):
        variable = _unspread(result[name], [] if name in _OF_A_BAND else bands)
        if name in PADDING:
            variable = variable.fillna(PADDING[name]).astype(PADDING[name].dtype)
        variables[name] = variable.transpose("ordinal", *bands, ..., missing_dims="ignore")
    status = _unspread(result["status"], ["ordinal", *bands])
    variables["status"] = status.fillna(Status.MASKED).astype(np.uint8)
    variables["scale"] = _unspread(result["scale"], ["ordinal"])
    variables["changes_found"] = is_change.sum("ordinal").astype(np.int16)
    return xr.Dataset(variables, result.coords, result.attrs | {"selected": "1"})


def _unspread(variable: xr.DataArray, dims: list[str]) -> xr.DataArray:
    """Drop those dimensions, along which all the values that were not masked are equal."""
    for dim in set(dims) & set(variable.dims):
        first, *others = (variable.isel({dim: k}, drop=True) for k in range(variable.sizes[dim]))
        for other in others:
            first = first.fillna(other)
        variable = first
    return variable
