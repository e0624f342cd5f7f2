"""The attributes of an input that place it in space, in a form that any file can hold."""

from typing import Any

import numpy as np
import xarray as xr

from .options import is_number

_OF_THE_GRID = (
    *("cifti_header", "nifti_affine", "nifti_qform", "nifti_codes", "nifti_units"),
    *("crs", "geotransform", "transform_applied"),
)


def is_storable(value: Any) -> bool:
    items = value if isinstance(value, list | tuple | np.ndarray) and np.size(value) else [value]
    return isinstance(value, str) or all(map(is_number, np.ravel(np.array(items, object))))


def grid_attributes(array: xr.DataArray) -> dict[str, Any]:
    """stackstac and Xee keep the CRS and the transform as objects, which no file can hold."""
    attrs = {key: array.attrs[key] for key in _OF_THE_GRID if is_storable(array.attrs.get(key))}
    crs, transform = array.attrs.get("crs"), array.attrs.get("transform")
    if crs is not None and not is_storable(crs):
        attrs["crs"] = str(crs)
    if hasattr(transform, "to_gdal"):
        attrs["geotransform"] = list(transform.to_gdal())  # type: ignore[union-attr]
    return attrs
